package packet

import (
	"math/bits"

	"github.com/sketchtap/sketchtap/internal/simd"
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
	if burst.Link == Ethernet && burst.Count > 0 {
		batch.Bytes = p.parseCommon(burst, batch, &parsed)
	} else {
		for _, length := range burst.Wire[:burst.Count] {
			batch.Bytes += uint64(length)
		}
	}
	batch.IPBytes = batch.Bytes
	if p.decap {
		reopenTunnels(batch, &parsed)
	}
	for first := 0; first < burst.Count; first += 64 {
		for rest := ^parsed[first/64] & (1<<min(64, burst.Count-first) - 1); rest != 0; rest &= rest - 1 {
			p.parseFrame(burst, batch, first+bits.TrailingZeros64(rest))
		}
	}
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
	batch.setRow(i, &row{transport: noTransport})
	batch.skipped[batch.NonIP+batch.Malformed] = uint8(i)
	batch.IPBytes -= uint64(burst.Wire[i])
	if found == notIP {
		batch.NonIP++
	} else {
		batch.Malformed++
	}
}
