package report

import (
	"encoding/binary"

	"github.com/sketchtap/sketchtap/aroma"
	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/packet"
)

// Beyond some 10^11 items, the ranks that hold slots are so low that different items share them. Each
// item then has a fraction behind its rank, which follows from what it is and so needs no room.
const crowdedRank = 1 << 8

func fractionOf(hash uint64, key *packet.Key, epoch int64) float64 {
	sum := rng.Mix(hash + uint64(epoch)*rng.Golden)
	for _, half := range [][]byte{key.Src[:8], key.Src[8:], key.Dst[:8], key.Dst[8:]} {
		sum = rng.Mix(sum + binary.LittleEndian.Uint64(half))
	}
	return float64(rng.Mix(sum+uint64(key.SrcPort)<<24+uint64(key.DstPort)<<8+uint64(key.Proto))>>11) / (1 << 53)
}

func flowFraction(hash uint64, f *Flow) float64 { return fractionOf(hash, &f.Key, 0) }

func pairFraction(hash uint64, p *Pair) float64 {
	return fractionOf(hash, &packet.Key{Src: p.Src, Dst: p.Dst}, 0)
}

// epochOf numbers the epoch in which a packet was first seen, since packets of one flow share a key.
func (r *Report) epochOf(seen []Sighting) int64 {
	first := r.startMicros()
	for i := range seen {
		if i == 0 || seen[i].First < first {
			first = seen[i].First
		}
	}
	return first / r.Profile.Epoch.Microseconds()
}

// Scales measure the three samples, however long the range.
func (r *Report) Scales() (packets, flows, pairs aroma.Scale) {
	packetFraction := func(hash uint64, p *Packet) float64 {
		return fractionOf(hash, &p.Key, r.epochOf(r.PacketSightings(hash, nil)))
	}
	return scaleOf(r.Packets, packetFraction), scaleOf(r.Flows, flowFraction), scaleOf(r.Pairs, pairFraction)
}

func scaleOf[T any](sample *aroma.Sample[T], fraction func(uint64, *T) float64) aroma.Scale {
	scale := sample.Scale()
	if scale.Chance*(1<<32) >= crowdedRank {
		return scale
	}
	sum := 0.0
	for hash, item := range sample.All() {
		sum += float64(hash>>32) + fraction(hash, item)
	}
	scale.Chance = sum / float64(sample.Slots()) / (1 << 32)
	return scale
}
