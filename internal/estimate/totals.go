package estimate

import (
	"math"

	"github.com/sketchtap/sketchtap/report"
)

// Totals are exact sums over taps.
func (v *View) Totals() report.Counters { return v.totals }

// Packets estimates the network's IP packets, each counted once. It is exact for one tap that sees
// each packet once, as it is on the wire.
func (v *View) Packets() Estimate {
	sum := float64(v.totals.Packets())
	if v.source == FromSFlow {
		return figure{value: sum, variance: sum * (v.noise.rate - 1)}.estimate()
	}
	return v.overall().packets.estimate().within(v.fewest, v.most)
}

// Bytes estimates the bytes of those packets' frames.
func (v *View) Bytes() Estimate {
	if sum, packets := float64(v.totals.IPBytes), float64(max(v.totals.Packets(), 1)); v.source == FromSFlow {
		const unevenLengths = 2
		return figure{value: sum, variance: unevenLengths * sum * sum / packets * (v.noise.rate - 1)}.estimate()
	}
	return v.overall().bytes.estimate()
}

func (v *View) overall() size {
	s := v.all
	if s.allow(sameFor(leeway{below: v.twiceShare})); v.shifted {
		s.allow(sameFor(twice))
	}
	return s
}

// Flows estimates the number of distinct flows.
func (v *View) Flows() Estimate {
	if v.source == FromSFlow {
		return whole(float64(len(v.flows)), float64(len(v.flows)), v.Packets().High)
	}
	if v.flowScale.Filled == 0 {
		return Estimate{}
	}
	flows, vanished := v.sketchedFlows(fromSample(v.flowScale.Estimate(v.flowScale.Filled))), 0.0
	for i := range v.flows {
		if v.flows[i].vanished && v.flows[i].count.held {
			vanished += 1 / v.flowScale.Chance
		}
	}
	if vanished == 0 && v.twiceShare == 0 {
		return flows
	}
	return whole(max(1, flows.Value-vanished), max(1, flows.Low-vanished)*(1-v.twiceShare), flows.High)
}

// ratio estimates from the packet sample what the taps' exact sum comes to when each packet counts once.
type ratio struct {
	samples, once, summed, onceSquared, summedSquared, crossed float64
	// The same sums with a flood at its full weight, and the squares of those floods that have no sample.
	full, fullSquared, hidden float64
}

func (r *ratio) add(once, summed, packets float64) {
	const mostPackets = 8 // so that one flood does not decide the ratio
	r.full, r.fullSquared = r.full+summed, r.fullSquared+summed*summed
	weight := mostPackets / max(packets, mostPackets)
	once, summed = once*weight, summed*weight
	r.samples, r.once, r.summed = r.samples+1, r.once+once, r.summed+summed
	r.onceSquared, r.summedSquared, r.crossed = r.onceSquared+once*once, r.summedSquared+summed*summed, r.crossed+once*summed
}

// of takes the sum, and the most frames that one packet can be.
func (r *ratio) of(sum, mostCopies, chance float64) figure {
	if sum <= 0 || mostCopies == 1 {
		return figure{value: max(sum, 0)}
	} else if r.once == 0 {
		return figure{value: sum / mostCopies, above: sum - sum/mostCopies, below: r.samples * sum / mostCopies}
	}
	share := r.once / r.summed
	// One packet on a path that the sample missed is added to the scatter.
	scatter := max(0, r.onceSquared-2*share*r.crossed+share*share*r.summedSquared) + share*share*r.summedSquared/r.samples/mostCopies
	f := figure{value: sum * share, variance: sum * sum * scatter / (r.summed * r.summed) * (1 - chance)}
	const pathSpread = 0.5 // of a flow's share around the mean
	f.variance += r.hidden * math.Pow(pathSpread*min(1-1/mostCopies, 2*math.Sqrt(scatter*r.samples)/r.summed), 2)
	// What the sample falls short of beyond chance are repeated packets, whose paths it does not show.
	const deviations = 3
	if unseen := sum - r.full/chance; unseen > deviations*math.Sqrt(r.fullSquared*(1-chance))/chance+0.02*sum {
		f.above, f.below = unseen*max(0, 1-share), unseen*max(0, share-1/mostCopies)
	}
	return f
}

// total sizes the network. Flows that are known well count one by one. For the rest, the taps' exact
// sum is divided by the frames for each sampled packet, which is tighter than AROMA's own count.
func (s *survey) total() {
	const fewestHits = 5
	frames, bytes := float64(s.totals.Packets()), float64(s.totals.IPBytes)
	mostCopies, exact := 0.0, true
	for i := range s.points {
		p := &s.points[i]
		mostCopies, exact = mostCopies+math.Ceil(p.copies), exact && p.mtu == 0
		if p.mtu == 0 && !p.mirrors && p.findings.Surplus == 0 && !s.disputed && len(s.skews) == 0 && s.twiceShare == 0 {
			s.fewest = max(s.fewest, float64(p.counters.Packets()))
		}
	}
	if s.most = math.Inf(1); exact {
		s.most = frames
	}
	mostCopies = min(mostCopies, max(maxPaired, 2*s.typical.value))

	var packetRatio, byteRatio ratio
	var rest hits
	for i := range s.files {
		d, e := &s.files[i], &s.flows[i]
		counted := d.counted && (e.repeats || e.vanished || e.count.most*s.packetScale.Chance >= fewestHits)
		if counted || e.repeats && mostCopies > 1 && (e.count.held || e.wellSampled()) {
			s.all.add(s.bestSize(e))
			if hidden := e.count.sum * e.count.sum * (1/s.flowScale.Chance - 1); e.repeats && e.count.most < wellSampled*s.noise.rate {
				packetRatio.hidden, byteRatio.hidden = packetRatio.hidden+hidden, byteRatio.hidden+hidden*e.count.length*e.count.length
			}
			for _, w := range d.witnesses {
				if d.counted {
					frames, bytes = frames-w.frames, bytes-w.bytes
				} else if !e.count.held {
					frames, bytes = frames-w.tally.packets, bytes-w.tally.bytes
				}
			}
			if e.count.held && !d.counted {
				frames, bytes = frames-e.count.sum, bytes-e.count.sum*e.count.length
			}
			continue
		}
		for _, at := range d.samples {
			taken := &s.samples[at]
			hit := s.hitOf(taken)
			summed := taken.unnamed * max(hit.seen, 1)
			summedBytes := summed * taken.length
			for _, seen := range taken.seen {
				summed, summedBytes = summed+float64(seen.Frames), summedBytes+float64(seen.Frames)*float64(seen.Length)
			}
			packetRatio.add(hit.count, summed, hit.seen)
			byteRatio.add(hit.bytes, max(summedBytes, 1), hit.seen)
			hit.doubt.add(e.doubt.times(hit.count, hit.bytes))
			rest.add(hit)
		}
	}
	pool := size{packets: packetRatio.of(frames, mostCopies, s.packetScale.Chance), bytes: byteRatio.of(bytes, mostCopies, s.packetScale.Chance)}
	pool.allow(rest.doubtShare())
	s.unmerge(&pool, mergingOf(&rest, pool.bytes, s.packetScale.Chance))
	s.all.add(pool)
}

func (s *size) add(other size) {
	s.packets.add(other.packets)
	s.bytes.add(other.bytes)
	s.samples, s.least = s.samples+other.samples, s.least+other.least
}
