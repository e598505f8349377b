package reconcile

import (
	"cmp"
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/report"
)

// An accounted host's size is its counted flows, plus what they leave of its counters. Where several points have
// something left, the largest counts in full, and each other for the share that no larger one saw.

// remainder is what counted flows leave of a host's counters at one point.
type remainder struct {
	point int
	amounts
}

// sizeHosts follows the sizing of flows, and makes those of each host add up to it.
func (s *Survey) sizeHosts(flows []Evidence) {
	if s.books == nil {
		return
	}
	var left []remainder
	for _, direction := range directions {
		for i := range s.books.hosts[direction] {
			h := &s.books.hosts[direction][i]
			left = s.leftOf(h, left[:0])
			rest := s.sizeOfRest(h, direction, left)
			h.size = rest
			for _, flow := range h.flows {
				if s.isTakenOut(h, flow) {
					h.size.add(flows[flow].Size)
				}
			}
			if h.isEverywhere && len(left) > 0 {
				s.calibrate(h, direction, flows, &rest)
			}
		}
	}
}

// isTakenOut reports whether a flow is sized by itself, and not through its host's counters.
func (s *Survey) isTakenOut(h *hostBook, flow int) bool {
	return h.isEverywhere && s.Files[flow].Counted
}

// leftOf appends the points that have packets left, the largest first.
func (s *Survey) leftOf(h *hostBook, left []remainder) []remainder {
	add := func(point int, packets, bytes float64) {
		i := slices.IndexFunc(left, func(r remainder) bool { return r.point == point })
		if i < 0 {
			i = len(left)
			left = append(left, remainder{point: point})
		}
		left[i].amounts[inPackets] += packets
		left[i].amounts[inBytes] += bytes
	}
	for _, count := range h.counts {
		add(s.PointOf[count.tap], float64(count.Packets), float64(count.Bytes))
	}
	for _, flow := range h.flows {
		if !s.isTakenOut(h, flow) {
			continue
		}
		for i := range s.Files[flow].Witnesses {
			w := &s.Files[flow].Witnesses[i]
			add(w.Point, -w.Frames, -w.bytes)
		}
	}
	left = slices.DeleteFunc(left, func(r remainder) bool { return r.amounts[inPackets] < 1 })
	slices.SortStableFunc(left, func(a, b remainder) int {
		return cmp.Compare(b.amounts[inBytes]/s.Points[b.point].copies, a.amounts[inBytes]/s.Points[a.point].copies)
	})
	return left
}

func (s *Survey) sizeOfRest(h *hostBook, direction report.Direction, left []remainder) (rest Size) {
	for i, r := range left {
		own := s.withoutCopies(h, r)
		if i > 0 {
			share := s.ownShare(h, direction, r, left[:i])
			for which, f := range own.figures() {
				value := f.Value
				*f = f.Times(share[which])
				f.Below += value * share[which].Below
				f.Above += value * share[which].Above
			}
		}
		rest.add(own)
	}
	return rest
}

// withoutCopies is a remainder's packets. Behind a mirror, the host's own hits tell how often each is seen.
func (s *Survey) withoutCopies(h *hostBook, r remainder) (own Size) {
	p := &s.Points[r.point]
	own.Packets.Value = r.amounts[inPackets]
	own.Bytes.Value = r.amounts[inBytes] - r.amounts[inPackets]*p.cooked
	if !p.mirrors {
		return own
	}
	all := Witness{Point: r.point}
	for _, flow := range h.flows {
		w := s.Files[flow].Find(r.point)
		if w != nil && !s.isTakenOut(h, flow) {
			all.Samples += w.Samples
			all.sampledFrames += w.sampledFrames
			all.SampledPackets += w.SampledPackets
		}
	}
	if all.Samples < interval.WellSampled {
		all.Samples = 0
	}
	copies, unsure := s.CopiesAt(&all)
	own.Packets, own.Bytes = scaled(own.Packets, 1/copies), scaled(own.Bytes, 1/copies)
	own.allow(sameFor(unsure))
	return own
}

// overlapSample is a weighted sample of a host's traffic at one point.
type overlapSample struct {
	all, own, squares amounts // own is what no larger point saw
}

func (o *overlapSample) add(weights amounts, ownShare float64) {
	for i, weight := range weights {
		o.all[i] += weight
		o.own[i] += weight * ownShare
		o.squares[i] += weight * weight
	}
}

// size is Kish's effective size of the sample.
func (o *overlapSample) size(which int) float64 {
	return o.all[which] * o.all[which] / max(o.squares[which], math.SmallestNonzeroFloat64)
}

// ownShare is how much of a point's remainder none of some larger points saw, in packets and in bytes.
func (s *Survey) ownShare(h *hostBook, direction report.Direction, r remainder, larger []remainder) (share [2]interval.Figure) {
	hits, kept := s.sampleOverlap(h, direction, r.point, larger)
	linkTo := func(other remainder) *link { return s.knownLink(r.point, other.point) }
	mayShare := slices.ContainsFunc(larger, func(other remainder) bool { return linkTo(other).mayShare() }) || len(s.skews) > 0
	if !mayShare && hits.own == hits.all && kept.own == kept.all {
		return [2]interval.Figure{{Value: 1}, {Value: 1}}
	}
	for which := range share {
		sample, known := &hits, hits.size(which)
		// The kept flows say nothing of a large one that is not among them.
		explained := min(1, kept.all[which]*math.Exp2(float64(h.level))/r.amounts[which])
		if known < interval.WellSampled && kept.size(which)*explained > known {
			sample, known = &kept, kept.size(which)*explained
		}
		switch {
		case known > 0:
			value := sample.own[which] / sample.all[which]
			unseen := 1 / (known + 2) // the share of a path that the sample lacks, by Laplace's rule
			bias := value * (1 - value) / known
			share[which] = interval.Figure{Value: value, Variance: bias + unseen*unseen, Below: bias, Above: bias}
		case slices.ContainsFunc(larger, func(other remainder) bool { return linkTo(other).serial() }):
			share[which] = interval.Figure{Above: 1}
		default:
			share[which] = interval.Figure{Value: 0.5, Below: 0.5, Above: 0.5}
		}
	}
	return share
}

// mayShare is false for points that nothing shows to have seen the same packet.
func (l *link) mayShare() bool { return l.passed > 0 || l.causes != 0 || l.Rewrites() }

// sampleOverlap looks at a host's hits at a point, and at its kept flows.
func (s *Survey) sampleOverlap(h *hostBook, direction report.Direction, point int, larger []remainder) (hits, kept overlapSample) {
	for _, flow := range h.flows {
		d := &s.Files[flow]
		w := d.Find(point)
		if w == nil {
			continue
		}
		if d.keptFor&endOf[direction] != 0 && w.Frames > 0 {
			kept.add(amounts{w.Frames, w.bytes}, s.ownShareOfFlow(d, w, larger))
		}
		if s.isTakenOut(h, flow) || len(s.skews) > 0 {
			continue
		}
		for _, at := range d.Samples {
			taken := &s.Samples[at]
			seen := taken.At(point)
			if seen == nil {
				continue
			}
			own := 1 - taken.tail
			if slices.ContainsFunc(larger, func(other remainder) bool { return taken.At(other.point) != nil || d.disputes(w, other.point) }) {
				own = 0
			}
			hits.add(amounts{seen.packets, seen.packets * float64(seen.Length)}, own)
		}
	}
	return hits, kept
}

// disputes reports whether another point saw the same traffic as other packets.
func (d *Dossier) disputes(w *Witness, point int) bool {
	other := d.Find(point)
	return other != nil && (w.dropped || other.dropped)
}

func (s *Survey) ownShareOfFlow(d *Dossier, w *Witness, larger []remainder) float64 {
	shared := 0.0
	for _, r := range larger {
		other := d.Find(r.point)
		switch {
		case other == nil || other.Frames == 0:
		case d.disputes(w, r.point):
			return 0
		case !s.sawOtherPackets(d, other, w):
			shared = max(shared, other.Frames)
		}
	}
	return max(0, 1-shared/w.Frames)
}
