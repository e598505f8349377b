package reconcile

import (
	"cmp"
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/packet"
)

// likeness is shared by samples that are probably dropped or kept alike.
type likeness struct {
	points uint64
	kind   kind
	traits packet.Traits
	size   uint8 // bare headers, small, full, or longer than usual
}

func (s *Survey) likenesses(taken *sample) (near, far likeness) {
	near.kind = kindOf(&s.Evidence[taken.Flow].Key)
	for i := range taken.Seen {
		near.points += rng.Mix(uint64(taken.Seen[i].Point) + 1)
		near.traits |= taken.Seen[i].Traits & (packet.Cut | packet.FirstFragment | packet.LaterFragment)
	}
	for _, limit := range []float64{100, 1000, interval.LongestUsual} {
		if taken.Length > limit {
			near.size++
		}
	}
	return near, likeness{points: near.points, traits: near.traits & packet.LaterFragment, size: math.MaxUint8}
}

// weighSamples drops the samples of dropped witnesses. A flow with too few samples does not show its
// path, so each of its samples is kept as far as those like it were in the other flows.
func (s *Survey) weighSamples() {
	type record struct{ samples, kept, unsure float64 }
	records, serial := map[likeness]record{}, make([][]int, len(s.Points))
	for pair, l := range s.Links {
		if l.passed > 0 {
			serial[pair.A], serial[pair.B] = append(serial[pair.A], pair.B), append(serial[pair.B], pair.A)
		}
	}
	for i := range s.Samples {
		taken := &s.Samples[i]
		d := &s.Files[taken.Flow]
		if !d.settled || len(taken.Seen) == 0 {
			continue
		}
		if !slices.ContainsFunc(taken.Seen, func(seen Sighting) bool { return !d.Find(seen.Point).dropped }) {
			taken.weight = 0
		}
		near, far := s.likenesses(taken)
		for _, like := range []likeness{near, far} {
			r := records[like]
			records[like] = record{r.samples + 1, r.kept + taken.weight, r.unsure + taken.weight*s.Evidence[taken.Flow].doubt.bytes.Above}
		}
	}
	for i := range s.Samples {
		taken := &s.Samples[i]
		if s.Files[taken.Flow].settled {
			continue
		}
		near, far := s.likenesses(taken)
		r := cmp.Or(records[near], records[far])
		if records[near].samples == 0 && s.mayHaveTwin(taken, near.kind, serial) {
			taken.doubt = sameFor(interval.Leeway{Below: 2.0 / 3})
			continue
		} else if r.samples == 0 || !s.disputed {
			continue
		}
		// A group of flows may be all of one kind or all of the other, so the doubt does not average out.
		const least = 1e-3
		share := r.kept / r.samples
		taken.weight = max(share, least)
		if share > 0 {
			taken.doubt = sameFor(interval.Leeway{Below: min(1, 2*(1-share)), Above: 2*(1-share) + r.unsure/r.kept})
		}
		// The next such sample may be the first that goes the other way.
		taken.doubt.add(sameFor(interval.Leeway{Below: share / (r.samples + 1), Above: (1 - share) / (r.samples + 1) / taken.weight}))
	}
}

// mayHaveTwin reports whether a point further along a sample's way would have given it another identity.
func (s *Survey) mayHaveTwin(taken *sample, kind kind, serial [][]int) bool {
	return slices.ContainsFunc(taken.Seen, func(seen Sighting) bool {
		own := &s.Points[seen.Point]
		return slices.ContainsFunc(serial[seen.Point], func(next int) bool {
			other := &s.Points[next]
			return taken.At(next) == nil && (own.lacking(kind) != other.lacking(kind) || seen.Segments > 0 || other.Mtu > 0 && taken.Length > other.Mtu/2)
		})
	})
}
