package packet

import (
	"math/bits"

	"github.com/sketchtap/sketchtap/internal/base/simd"
)

// ParserOptions configure a Parser.
type ParserOptions struct {
	// Decap takes the innermost IP header, through up to MaxTunnels tunnels.
	Decap bool
	// Vector is "avx512", "avx2" or "portable". Empty or "auto" picks the fastest.
	Vector string
}

// Parser turns bursts into batches. It may be shared between goroutines.
type Parser struct {
	level simd.Level
	decap bool
}

// NewParser fails only for a vector path that is unknown or that this CPU lacks.
func NewParser(options ParserOptions) (*Parser, error) {
	level, err := simd.Choose(options.Vector)
	if err != nil {
		return nil, err
	}
	return &Parser{level: level, decap: options.Decap}, nil
}

// rowSet has a bit for each row of a batch.
type rowSet [MaxBurst / 64]uint64

func (s *rowSet) count() int { return bits.OnesCount64(s[0]) + bits.OnesCount64(s[1]) }

// pause counts the bursts until a kernel that took few frames is tried again.
type pause int

func (p *pause) start() { *p = 15 }

func (p *pause) isOver() bool {
	*p = max(*p-1, -1)
	return *p < 0
}

// Parse fills batch from burst, leaving the hashes to [Hasher.Hash].
func (p *Parser) Parse(burst *Burst, batch *Batch) {
	batch.Count, batch.NonIP, batch.Malformed = burst.Count, 0, 0
	var parsed rowSet
	if p.level != simd.Portable && burst.Link == Ethernet && burst.Count > 0 && batch.vectorPause.isOver() {
		before := batch.widePause
		if p.parseVector(burst, batch, &parsed); 4*parsed.count() < burst.Count && batch.widePause <= before {
			batch.vectorPause.start()
		}
	} else {
		batch.setBytes(sumAndPrefetch(burst))
	}

	var rest rowSet
	for first := 0; first < burst.Count; first += 64 {
		rows := ^parsed[first/64] & (1<<min(64, burst.Count-first) - 1)
		if rows != 0 && burst.Link == Ethernet {
			rows = parseScalar(burst, batch, first, rows)
		}
		rest[first/64] = rows
	}
	if p.decap {
		reopenTunnels(batch, &rest)
	}
	for half, rows := range rest {
		for ; rows != 0; rows &= rows - 1 {
			p.parseFrame(burst, batch, 64*half+bits.TrailingZeros64(rows))
		}
	}
}

func sumAndPrefetch(burst *Burst) (wireBytes uint64) {
	if burst.Ahead != 0 && burst.Count > 0 {
		prefetchFrames(burst, min(burst.Count, MaxBurst))
	}
	for _, length := range burst.Wire[:burst.Count] {
		wireBytes += uint64(length)
	}
	return wireBytes
}

// parseFrame is the general parser, which defines what every fast path must give.
func (p *Parser) parseFrame(burst *Burst, batch *Batch, i int) {
	var ip ipPacket
	found := malformed
	if etherType, payload, ok := burst.Link.Strip(burst.Frame(i)); ok {
		found = ip.parse(etherType, payload)
	}
	if found == isIP {
		if p.decap {
			ip.decapsulate()
		}
		ip.parseTransport()
		batch.setRow(i, &ip.words)
		return
	}
	batch.skip(i, found, burst.Wire[i])
}
