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

// Parse fills batch from burst, leaving the hashes to [Hasher.Hash].
func (p *Parser) Parse(burst *Burst, batch *Batch) {
	batch.Count, batch.NonIP, batch.Malformed, batch.Bytes = burst.Count, 0, 0, 0
	var parsed rowSet
	// While the vector path takes few frames, it is tried only now and then.
	if batch.vectorPause--; p.level != simd.Portable && burst.Link == Ethernet && burst.Count > 0 && batch.vectorPause < 0 {
		const pause = 15
		batch.Bytes, batch.vectorPause = p.parseVector(burst, batch, &parsed), 0
		if 4*(bits.OnesCount64(parsed[0])+bits.OnesCount64(parsed[1])) < burst.Count {
			batch.vectorPause = pause
		}
	} else {
		batch.Bytes = sumAndPrefetch(burst)
	}
	batch.IPBytes = batch.Bytes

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
