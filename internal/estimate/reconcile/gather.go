package reconcile

import (
	"math"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

// gather sums up each flow's evidence from the witnesses that were kept.
func (s *Survey) gather() {
	trusted := s.trustedTallies()
	var all, sum, squares float64 // of the points that an identity passes
	for i := range s.Files {
		d, e := &s.Files[i], &s.Evidence[i]
		for _, at := range d.Samples {
			hit := s.HitOf(&s.Samples[at])
			e.Hits.add(hit)
			s.copies.add(hit)
			if hit.Count > 0 {
				weight, points := s.Samples[at].weight, hit.copies/hit.Count
				all, sum, squares = all+weight, sum+weight*points, squares+weight*points*points
			}
		}
		var tallies []float64
		for j := range d.Witnesses {
			if w := &d.Witnesses[j]; !w.dropped && w.tally.Taps > 0 && (d.settled || trusted[w.Point]) {
				copies, unsure := s.CopiesAt(w)
				e.Seen.add(w.tally.scaled(1 / copies))
				tallies = append(tallies, w.tally.Packets/copies)
				e.mirrorDoubt.widen(sameFor(unsure))
			}
		}
		e.split, e.serial = s.allLinks(d, (*link).parallel), s.allLinks(d, (*link).serial)
		e.findLargest(tallies, s.Noise)
		if d.Counted {
			s.count(d, e)
		}
		e.Vanished = d.settled && len(d.Witnesses) > 0 && e.Hits.Count+e.Seen.Samples == 0 && (!e.Count.Held || e.Count.most == 0)
		if !e.wellSampled() {
			s.smallTallied += e.Seen.Packets + e.Seen.others
		}
	}
	s.typical.Value = 1
	if all > 0 {
		s.typical = interval.Figure{Value: sum / all, Variance: max(0, squares/all-sum*sum/(all*all))}
	}
}

// allLinks reports whether several points saw a flow, and something holds for every two that were kept.
func (s *Survey) allLinks(d *Dossier, holds func(*link) bool) (several bool) {
	for j := range d.Witnesses[:min(len(d.Witnesses), MaxPaired)] {
		for k := range j {
			if a, b := &d.Witnesses[j], &d.Witnesses[k]; !a.dropped && !b.dropped {
				if several = holds(s.link(a.Point, b.Point)); !several {
					return false
				}
			}
		}
	}
	return several && len(d.Witnesses) <= MaxPaired
}

// trustedTallies says at which points a flow that does not show its path can be taken at its tally's word.
func (s *Survey) trustedTallies() []bool {
	all, kept := make([]float64, len(s.Points)), make([]float64, len(s.Points))
	for i := range s.Samples {
		for _, seen := range s.Samples[i].Seen {
			if all[seen.Point]++; s.Samples[i].weight > 0.25 {
				kept[seen.Point]++
			}
		}
	}
	trusted := make([]bool, len(s.Points))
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

// HitOf says what a sample adds to the network's traffic.
func (s *Survey) HitOf(taken *sample) (h hits) {
	if taken.weight == 0 {
		return h
	}
	d := &s.Files[taken.Flow]
	var kept []*Sighting
	var copies, lengths, segments, header float64
	length, unsure := math.Inf(1), taken.doubt
	for i := range taken.Seen {
		seen := &taken.Seen[i]
		if d.Find(seen.Point).dropped {
			continue
		}
		kept, copies, lengths = append(kept, seen), copies+seen.packets, lengths+seen.packets*float64(seen.Length)
		length = min(length, float64(seen.Length)-s.Points[seen.Point].cooked)
		if float64(seen.Segments) > segments {
			segments, header = float64(seen.Segments), float64(seen.Length)-float64(seen.IPLength)+float64(seen.Headers)-s.Points[seen.Point].cooked
		}
	}
	u := s.union(kept, d.Repeating)
	packets := u.packets
	if taken.unnamed > 0 {
		length = min(length, taken.Length)
	}
	copies, lengths = copies+taken.unnamed*packets, lengths+taken.unnamed*packets*length
	unsure.add(sameFor(u.doubt))

	count := taken.weight * packets
	h = hits{
		samples: 1, Count: count, squares: count * count, Seen: packets, least: u.least, countVariance: u.variance, copies: copies, copiesSquared: copies * copies, crossed: copies * count,
		bytes: count * length, surplus: count * (lengths/copies - length), lengths: span{length, length},
		segments: count * max(0, segments-1), headers: count * max(0, segments-1) * max(0, header),
	}
	if packets == 1 {
		h.Singles = 1
	}
	if s.disputed && !d.settled { // its weight says how often it is the one that counts, not how many taps see it
		h.copies, h.copiesSquared, h.crossed = copies*taken.weight, copies*copies*taken.weight*taken.weight, h.crossed*taken.weight
		h.Seen, h.least = count, u.least*taken.weight
	}
	h.doubt = unsure.times(h.Count, h.bytes)
	return h
}

// count works out a flow's exact counters over the witnesses that were kept.
func (s *Survey) count(d *Dossier, e *evidence) {
	c := count{Held: true, whole: true, equal: true}
	var first *witness
	for j := range d.Witnesses {
		w := &d.Witnesses[j]
		if w.dropped || w.Frames == 0 {
			continue
		}
		copies, unsure := s.CopiesAt(w)
		p := &s.Points[w.Point]
		packets, length := w.Frames/copies, w.bytes/w.Frames-p.cooked
		if first == nil {
			first = w
		}
		c.equal = c.equal && (w == first || packets == c.most)
		c.whole = c.whole && c.equal && w.mark != 0 && w.mark == first.mark
		c.otherBytes += packets * length
		if c.sum += packets; packets > c.most || packets == c.most && length < c.length {
			c.length, c.mtu, c.mirrored = length, p.Mtu, p.mirrors
			c.most, e.mirrorDoubt = packets, sameFor(unsure)
		}
	}
	c.otherBytes = max(0, c.otherBytes-c.most*c.length)
	e.Count = c
}
