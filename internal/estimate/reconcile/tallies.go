package reconcile

import (
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/sampler"
)

// tallied is what a point's sampler has picked of one flow, multiplied by the rate.
type tallied struct {
	packets, bytes float64
	picks, repeats float64 // not multiplied
	missed         float64 // the most that it can have had while it was not listed
	drawVariance   float64 // from standing for rows that lost a draw

	shortest, longest float32 // of the picked frames
}

func (t *tallied) add(row *report.Tallied, rate float64) {
	if t.picks == 0 {
		t.shortest = float32(row.Shortest)
	}
	t.shortest, t.longest = min(t.shortest, float32(row.Shortest)), max(t.longest, float32(row.Longest))
	t.packets += float64(row.Packets + row.Others)
	t.bytes += float64(row.Bytes + row.OtherBytes)
	t.picks += float64(row.Packets) / rate
	t.repeats += float64(row.Repeats)
	t.missed += float64(row.Missed)
	t.drawVariance += float64(row.Others) * float64(row.Packets+row.Others)
}

// figures bound the lengths' variance from the shortest and the longest (Bhatia and Davis), which is tight for
// traffic's mix of small and full frames.
func (t *tallied) figures(n noise) (packets, bytes interval.Figure) {
	if t.packets == 0 {
		return packets, bytes
	}
	variance := n.variance(t.picks*n.rate) + t.drawVariance
	if t.picks < 2 { // a single pick mostly stands for many tiny flows, and is as good as random
		variance = n.rate*(n.rate-1) + t.drawVariance
	}
	length := t.bytes / t.packets
	spread := max(0, (length-float64(t.shortest))*(float64(t.longest)-length))
	packets = interval.Figure{Value: t.packets, Variance: variance}
	bytes = interval.Figure{Value: t.bytes, Variance: variance*length*length + spread*t.packets*(n.rate-1)}
	return packets, bytes
}

// noise models a sampler's error.
type noise struct {
	rate float64
	// In picks squared: from where a flow starts and ends between two picks, and for each pick.
	phase, drift float64
}

// noiseOf's figures are fitted to generated traffic; the tests of intervals hold them to it.
func noiseOf(tap *report.Tap) noise {
	const strideCountdowns = 1 << 18
	rate := float64(max(tap.Tally.Rate, 1))
	switch {
	case tap.Tally.Sampler == "sketchflow" && rate > 2:
		return noise{rate: rate, phase: 0.4, drift: max(0.065, 3.6/max(rate, 18))}
	case tap.Tally.Sampler == "stride":
		jitter := float64(sampler.StrideJitter(tap.Tally.Rate))
		return noise{rate: rate, phase: 0.17 + min(1, float64(tap.Packets())/strideCountdowns/rate), drift: 0.001 + jitter*(jitter+1)/3/(rate*rate)}
	}
	return noise{rate: rate, drift: 1}
}

// variance is that of one tap's estimate of a flow of the given size.
func (n noise) variance(packets float64) float64 {
	picks := packets / n.rate
	return math.Min(picks, n.phase+n.drift*picks) * n.rate * (n.rate - 1)
}

func (n noise) worst(other noise) noise {
	return noise{max(n.rate, other.rate), max(n.phase, other.phase), max(n.drift, other.drift)}
}

// withEvicted gives a tally that lists all of an epoch's picks, if the agent sent those that it had no room for.
// A flow may then have several rows, and they are in no order.
func withEvicted(t report.Tally) report.Tally {
	if t.EvictedWeight == 0 {
		return t
	}
	rows := slices.Grow(slices.Clone(t.Flows), len(t.Evicted))
	for i := range rows {
		rows[i].Missed, rows[i].Others, rows[i].OtherBytes = 0, 0, 0 // the evicted rows have what those stood for
	}
	own := min(1, float64(t.Rate)/t.EvictedWeight)
	for _, e := range t.Evicted {
		length := uint32(e.Bytes / max(e.Packets, 1))
		row := report.Tallied{Key: e.Key, Packets: uint64(math.Round(own * float64(e.Packets))), Bytes: uint64(own * float64(e.Bytes)), Shortest: length, Longest: length}
		row.Others, row.OtherBytes = e.Packets-row.Packets, e.Bytes-row.Bytes
		rows = append(rows, row)
	}
	return report.Tally{Sampler: t.Sampler, Rate: t.Rate, Flows: rows}
}

// sampling is how well a point's tally knows small flows.
type sampling struct {
	noise
	floor float64 // the most packets that a flow can have and not be listed
	// The packets of small flows that it has, those that it has lost, and the variance of its draws.
	small, lost, drawVariance float64
}

// listed is the share of small flows' picks that are left, or 0 if they are too few to go by.
func (s *sampling) listed() float64 {
	share := (s.small + 1) / (s.small + s.lost + 1)
	if s.rate == 0 || share < interval.LeastListed {
		return 0
	}
	return share
}

// unit is the variance that a packet of a small flow adds.
func (s *sampling) unit() float64 { return s.rate - 1 + s.drawVariance/max(s.small, 1) }

func (s *Survey) readTallies(taps []report.Tap) {
	for t := range taps {
		tap, point := &taps[t], s.PointOf[t]
		if point < 0 {
			continue
		}
		if tap.Tally.Rate == 0 {
			s.untallied++
			continue
		}
		tally, p, own := withEvicted(tap.Tally), &s.Points[point].sampling, noiseOf(tap)
		p.noise = p.worst(own)
		p.floor += float64(tally.Floor)
		listed := 0.0
		for i := range tally.Flows {
			row := &tally.Flows[i]
			w := s.Files[s.flow(row.Key)].witness(point)
			w.tally.add(row, own.rate)
			w.long = w.long || row.Longest > interval.LongestUsual
			packets := float64(row.Packets + row.Others)
			listed += packets
			if float64(row.Packets) < interval.WellSampled*own.rate {
				p.small += packets
				p.drawVariance += float64(row.Others) * packets
			}
		}
		if !tally.Fair() {
			p.lost += max(0, float64(tap.Packets())-listed)
		}
		s.noise = s.noise.worst(own)
		s.Floor = max(s.Floor, p.floor)
		s.small, s.unlisted = s.small+listed, s.unlisted+p.lost
	}
	s.Rate = s.noise.rate
}
