package estimate

import (
	"cmp"
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

// ratio estimates from the packet sample what the taps' exact sum comes to when each packet counts once.
type ratio struct {
	samples, once, summed, onceSquared, summedSquared, crossed float64
	// The same sums with a flood at its full weight, and the squares of those floods that have no sample.
	full, fullSquared, hidden float64
	credited                  bool // a sample counts in full or not at all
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
func (r *ratio) of(sum, mostCopies, chance float64) interval.Figure {
	switch {
	case sum <= 0 || mostCopies == 1:
		return interval.Figure{Value: max(sum, 0)}
	case r.samples == 0:
		return interval.Figure{Value: sum / mostCopies, Above: sum - sum/mostCopies}
	case r.once == 0: // by the rule of three, from samples of uneven weight
		return interval.Figure{Above: sum * min(1, 3*(1-chance)*r.summedSquared/(r.summed*r.summed))}
	}
	share := r.once / r.summed
	// One packet on a path that the sample missed is added to the scatter.
	scatter := max(0, r.onceSquared-2*share*r.crossed+share*share*r.summedSquared) + share*share*r.summedSquared/r.samples/mostCopies
	f := interval.Figure{Value: sum * share, Variance: sum * sum * scatter / (r.summed * r.summed) * (1 - chance)}
	if r.credited { // few large samples may all have gone one way
		lean := min(1, 3*(1-chance)*r.summedSquared/(r.summed*r.summed))
		f.Above, f.Below = lean*sum*max(0, 1-share), lean*sum*min(share, max(0, 1-share)*4)
	}
	const pathSpread = 0.7 // of a flow's share around the mean
	f.Variance += r.hidden * math.Pow(pathSpread*min(1-1/mostCopies, 2*math.Sqrt(scatter*r.samples)/r.summed), 2)
	// What the sample falls short of beyond chance are repeated packets, whose paths it does not show.
	const deviations = 3
	if unseen := sum - r.full/chance; unseen > deviations*math.Sqrt(r.fullSquared*(1-chance))/chance+0.02*sum {
		f.Above, f.Below = f.Above+unseen*max(0, 1-share), f.Below+unseen*max(0, share-1/mostCopies)
	}
	return f
}

// stratum is traffic whose sum over taps is known exactly, with its part of the packet sample.
type stratum struct {
	frames, bytes          float64
	packetRatio, byteRatio ratio
}

// total sizes the network. Flows that are known well count one by one. For the rest, the taps' exact
// sum is divided by the frames for each sampled packet, which is tighter than AROMA's own count.
func (s *survey) total() {
	const fewestHits = 5
	mostCopies, chance := s.bounds(), s.packetScale.Chance
	// Where some points' word is dropped, a few of their merged packets would sway a common ratio.
	strata, stratumOf := make([]stratum, 1), func(int) int { return 0 }
	if s.disputed && len(s.points) <= maxPaired && !slices.ContainsFunc(s.samples, func(taken sample) bool { return taken.unnamed > 0 }) {
		strata, stratumOf = make([]stratum, len(s.points)), func(point int) int { return point }
	}
	for i := range s.points {
		at := &strata[stratumOf(i)]
		at.frames, at.bytes = at.frames+float64(s.points[i].counters.Packets()), at.bytes+float64(s.points[i].counters.IPBytes)
	}

	var rest hits
	for i := range s.files {
		d, e := &s.files[i], &s.flows[i]
		counted := d.counted && (e.repeats || e.vanished || e.count.most*chance >= fewestHits && !s.hasSeveralPaths(d, e))
		if counted || e.repeats && mostCopies > 1 && (e.count.held || e.wellSampled()) {
			s.all.add(s.bestSize(e))
			s.takeOut(strata, stratumOf, d, e)
			continue
		}
		for _, at := range d.samples {
			hit := s.hitOf(&s.samples[at])
			s.addToStrata(strata, &s.samples[at], &hit)
			hit.doubt.add(e.doubt.times(hit.count, hit.bytes))
			rest.add(hit)
		}
	}
	var pool size
	for i := range strata {
		at := &strata[i]
		at.packetRatio.credited, at.byteRatio.credited = len(strata) > 1, len(strata) > 1
		pool.add(size{packets: at.packetRatio.of(at.frames, mostCopies, chance), bytes: at.byteRatio.of(at.bytes, mostCopies, chance)})
	}
	pool.allow(rest.doubtShare())
	s.unmerge(&pool, mergingOf(&rest, pool.bytes, chance))
	s.all.add(pool)
}

// hasSeveralPaths goes by a plain flow's counters. Its own few hits would size it too high on average, and the pool does not.
func (s *survey) hasSeveralPaths(d *dossier, e *evidence) bool {
	return !s.disputed && !e.count.mirrored && slices.ContainsFunc(d.witnesses, func(w witness) bool { return w.frames < 0.9*e.count.most })
}

// bounds sets what the exact counters allow for the network's packets, and returns the most frames
// that one packet is likely to be.
func (s *survey) bounds() (mostCopies float64) {
	for i := range s.points {
		p := &s.points[i]
		mostCopies += math.Ceil(p.copies)
		if p.mtu == 0 && p.findings.Surplus == 0 && !s.disputed && len(s.skews) == 0 && s.twiceShare == 0 {
			s.fewest = max(s.fewest, float64(p.counters.Packets()))
		}
	}
	if s.most = float64(s.totals.Packets()); s.merges {
		s.most = math.Inf(1)
	}
	return min(mostCopies, max(maxPaired, 2*s.typical.Value))
}

// takeOut removes a flow that counts by itself from the exact sums.
func (s *survey) takeOut(strata []stratum, stratumOf func(int) int, d *dossier, e *evidence) {
	if e.count.held && !d.counted { // an older merge, which has no strata
		strata[0].frames, strata[0].bytes = strata[0].frames-e.count.sum, strata[0].bytes-e.count.sum*e.count.length
		return
	}
	for _, w := range d.witnesses {
		at := &strata[stratumOf(w.point)]
		if !d.counted {
			at.frames, at.bytes = at.frames-w.tally.packets, at.bytes-w.tally.bytes
			continue
		}
		at.frames, at.bytes = at.frames-w.frames, at.bytes-w.bytes
		if hidden := w.frames * e.count.sum * (1/s.flowScale.Chance - 1); e.repeats && e.count.most < wellSampled*s.noise.rate {
			at.packetRatio.hidden, at.byteRatio.hidden = at.packetRatio.hidden+hidden, at.byteRatio.hidden+hidden*e.count.length*e.count.length
		}
	}
}

// addToStrata credits a sample to the best of the points that saw it.
func (s *survey) addToStrata(strata []stratum, taken *sample, hit *hits) {
	if len(strata) == 1 {
		frames := taken.unnamed * max(hit.seen, 1)
		bytes := frames * taken.length
		for _, seen := range taken.seen {
			frames, bytes = frames+float64(seen.Frames), bytes+float64(seen.Frames)*float64(seen.Length)
		}
		strata[0].packetRatio.add(hit.count, frames, hit.seen)
		strata[0].byteRatio.add(hit.bytes, max(bytes, 1), hit.seen)
		return
	}
	best := slices.MinFunc(taken.seen, func(a, b sighting) int { return cmp.Compare(s.points[a.point].rank, s.points[b.point].rank) }).point
	for _, seen := range taken.seen {
		credit, frames := 0.0, float64(seen.Frames)
		if seen.point == best {
			credit = 1
		}
		strata[seen.point].packetRatio.add(credit*hit.count, frames, seen.packets)
		strata[seen.point].byteRatio.add(credit*hit.bytes, max(frames*float64(seen.Length), 1), seen.packets)
	}
}
