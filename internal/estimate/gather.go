package estimate

import (
	"math"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

// gather sums up each flow's evidence from the witnesses that were kept.
func (s *survey) gather() {
	trusted := s.trustedTallies()
	var all, sum, squares float64 // of the points that an identity passes
	for i := range s.files {
		d, e := &s.files[i], &s.flows[i]
		for _, at := range d.samples {
			hit := s.hitOf(&s.samples[at])
			e.hits.add(hit)
			s.copies.add(hit)
			if hit.count > 0 {
				weight, points := s.samples[at].weight, hit.copies/hit.count
				all, sum, squares = all+weight, sum+weight*points, squares+weight*points*points
			}
		}
		var tallies []float64
		for j := range d.witnesses {
			if w := &d.witnesses[j]; !w.dropped && w.tally.taps > 0 && (d.settled || trusted[w.point]) {
				copies, unsure := s.copiesAt(w)
				e.seen.add(w.tally.scaled(1 / copies))
				tallies = append(tallies, w.tally.packets/copies)
				e.mirrorDoubt.widen(sameFor(unsure))
			}
		}
		e.split, e.serial = s.allLinks(d, (*link).parallel), s.allLinks(d, (*link).serial)
		e.findLargest(tallies, s.noise)
		if d.counted {
			s.count(d, e)
		}
		e.vanished = d.settled && len(d.witnesses) > 0 && e.hits.count+e.seen.samples == 0 && (!e.count.held || e.count.most == 0)
		if !e.wellSampled() {
			s.smallTallied += e.seen.packets + e.seen.others
		}
	}
	s.typical.Value = 1
	if all > 0 {
		s.typical = interval.Figure{Value: sum / all, Variance: max(0, squares/all-sum*sum/(all*all))}
	}
}

// allLinks reports whether several points saw a flow, and something holds for every two that were kept.
func (s *survey) allLinks(d *dossier, holds func(*link) bool) (several bool) {
	for j := range d.witnesses[:min(len(d.witnesses), maxPaired)] {
		for k := range j {
			if a, b := &d.witnesses[j], &d.witnesses[k]; !a.dropped && !b.dropped {
				if several = holds(s.link(a.point, b.point)); !several {
					return false
				}
			}
		}
	}
	return several && len(d.witnesses) <= maxPaired
}

// trustedTallies says at which points a flow that does not show its path can be taken at its tally's word.
func (s *survey) trustedTallies() []bool {
	all, kept := make([]float64, len(s.points)), make([]float64, len(s.points))
	for i := range s.samples {
		for _, seen := range s.samples[i].seen {
			if all[seen.point]++; s.samples[i].weight > 0.25 {
				kept[seen.point]++
			}
		}
	}
	trusted := make([]bool, len(s.points))
	for i := range trusted {
		trusted[i] = kept[i] >= 0.9*all[i]
	}
	return trusted
}

// findLargest averages the tallies that cannot be told from the largest, which alone would be too high.
func (e *evidence) findLargest(tallies []float64, n noise) {
	largest := 0.0
	for _, packets := range tallies {
		largest = max(largest, packets)
	}
	near, sum := 0.0, 0.0
	for _, packets := range tallies {
		if largest-packets <= 4*math.Sqrt(2*n.variance(largest)) {
			near, sum = near+1, sum+packets
		}
	}
	e.largest = sum / max(near, 1)
}

// hitOf says what a sample adds to the network's traffic.
func (s *survey) hitOf(taken *sample) (h hits) {
	if taken.weight == 0 {
		return h
	}
	d := &s.files[taken.flow]
	var kept []*sighting
	var copies, lengths, segments, header float64
	length, unsure := math.Inf(1), taken.doubt
	for i := range taken.seen {
		seen := &taken.seen[i]
		if d.find(seen.point).dropped {
			continue
		}
		kept, copies, lengths = append(kept, seen), copies+seen.packets, lengths+seen.packets*float64(seen.Length)
		length = min(length, float64(seen.Length)-s.points[seen.point].cooked)
		if float64(seen.Segments) > segments {
			segments, header = float64(seen.Segments), float64(seen.Length)-float64(seen.IPLength)+float64(seen.Headers)-s.points[seen.point].cooked
		}
	}
	u := s.union(kept, d.repeating)
	packets := u.packets
	if taken.unnamed > 0 {
		length = min(length, taken.length)
	}
	copies, lengths = copies+taken.unnamed*packets, lengths+taken.unnamed*packets*length
	unsure.add(sameFor(u.doubt))

	count := taken.weight * packets
	h = hits{
		samples: 1, count: count, squares: count * count, seen: packets, least: u.least, countVariance: u.variance, copies: copies, copiesSquared: copies * copies, crossed: copies * count,
		bytes: count * length, surplus: count * (lengths/copies - length), lengths: span{length, length},
		segments: count * max(0, segments-1), headers: count * max(0, segments-1) * max(0, header),
	}
	if packets == 1 {
		h.singles = 1
	}
	if s.disputed && !d.settled { // its weight says how often it is the one that counts, not how many taps see it
		h.copies, h.copiesSquared, h.crossed = copies*taken.weight, copies*copies*taken.weight*taken.weight, h.crossed*taken.weight
		h.seen, h.least = count, u.least*taken.weight
	}
	h.doubt = unsure.times(h.count, h.bytes)
	return h
}

// count works out a flow's exact counters over the witnesses that were kept.
func (s *survey) count(d *dossier, e *evidence) {
	c := count{held: true, whole: true, equal: true}
	var first *witness
	for j := range d.witnesses {
		w := &d.witnesses[j]
		if w.dropped || w.frames == 0 {
			continue
		}
		copies, unsure := s.copiesAt(w)
		p := &s.points[w.point]
		packets, length := w.frames/copies, w.bytes/w.frames-p.cooked
		if first == nil {
			first = w
		}
		c.equal = c.equal && (w == first || packets == c.most)
		c.whole = c.whole && c.equal && w.mark != 0 && w.mark == first.mark
		c.otherBytes += packets * length
		if c.sum += packets; packets > c.most || packets == c.most && length < c.length {
			c.length, c.mtu, c.mirrored = length, p.mtu, p.mirrors
			c.most, e.mirrorDoubt = packets, sameFor(unsure)
		}
	}
	c.otherBytes = max(0, c.otherBytes-c.most*c.length)
	e.count = c
}
