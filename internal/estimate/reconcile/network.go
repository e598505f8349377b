package reconcile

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
func (s *Survey) total() {
	const fewestHits = 5
	mostCopies, chance := s.bounds(), s.PacketScale.Chance
	// Where some points' word is dropped, a few of their merged packets would sway a common ratio.
	strata, stratumOf := make([]stratum, 1), func(int) int { return 0 }
	if s.disputed && len(s.Points) <= MaxPaired && !slices.ContainsFunc(s.Samples, func(taken sample) bool { return taken.unnamed > 0 }) {
		strata, stratumOf = make([]stratum, len(s.Points)), func(point int) int { return point }
	}
	for i := range s.Points {
		at := &strata[stratumOf(i)]
		at.frames, at.bytes = at.frames+float64(s.Points[i].Counters.Packets()), at.bytes+float64(s.Points[i].Counters.IPBytes)
	}

	var rest hits
	for i := range s.Files {
		d, e := &s.Files[i], &s.Evidence[i]
		counted := d.Counted && (e.Repeats || e.Vanished || e.Count.most*chance >= fewestHits && !s.hasSeveralPaths(d, e))
		if counted || e.Repeats && mostCopies > 1 && (e.Count.Held || e.wellSampled()) {
			s.all.Add(s.bestSize(e))
			s.takeOut(strata, stratumOf, d, e)
			continue
		}
		for _, at := range d.Samples {
			hit := s.HitOf(&s.Samples[at])
			s.addToStrata(strata, &s.Samples[at], &hit)
			hit.doubt.add(e.doubt.times(hit.Count, hit.bytes))
			rest.add(hit)
		}
	}
	var pool Size
	for i := range strata {
		at := &strata[i]
		at.packetRatio.credited, at.byteRatio.credited = len(strata) > 1, len(strata) > 1
		pool.Add(Size{Packets: at.packetRatio.of(at.frames, mostCopies, chance), Bytes: at.byteRatio.of(at.bytes, mostCopies, chance)})
	}
	pool.allow(rest.doubtShare())
	s.unmerge(&pool, mergingOf(&rest, pool.Bytes, chance))
	s.all.Add(pool)
}

// hasSeveralPaths goes by a plain flow's counters. Its own few hits would size it too high on average, and the pool does not.
func (s *Survey) hasSeveralPaths(d *Dossier, e *evidence) bool {
	return !s.disputed && !e.Count.mirrored && slices.ContainsFunc(d.Witnesses, func(w witness) bool { return w.Frames < 0.9*e.Count.most })
}

// bounds sets what the exact counters allow for the network's packets, and returns the most frames
// that one packet is likely to be.
func (s *Survey) bounds() (mostCopies float64) {
	for i := range s.Points {
		p := &s.Points[i]
		mostCopies += math.Ceil(p.copies)
		if p.Mtu == 0 && p.Findings.Surplus == 0 && !s.disputed && len(s.skews) == 0 && s.TwiceShare == 0 {
			s.fewest = max(s.fewest, float64(p.Counters.Packets()))
		}
	}
	if s.most = float64(s.Summed.Packets()); s.Merges {
		s.most = math.Inf(1)
	}
	return min(mostCopies, max(MaxPaired, 2*s.typical.Value))
}

// takeOut removes a flow that counts by itself from the exact sums.
func (s *Survey) takeOut(strata []stratum, stratumOf func(int) int, d *Dossier, e *evidence) {
	if e.Count.Held && !d.Counted { // an older merge, which has no strata
		strata[0].frames, strata[0].bytes = strata[0].frames-e.Count.sum, strata[0].bytes-e.Count.sum*e.Count.length
		return
	}
	for _, w := range d.Witnesses {
		at := &strata[stratumOf(w.Point)]
		if !d.Counted {
			at.frames, at.bytes = at.frames-w.tally.Packets, at.bytes-w.tally.bytes
			continue
		}
		at.frames, at.bytes = at.frames-w.Frames, at.bytes-w.bytes
		if hidden := w.Frames * e.Count.sum * (1/s.FlowScale.Chance - 1); e.Repeats && e.Count.most < WellSampled*s.Noise.Rate {
			at.packetRatio.hidden, at.byteRatio.hidden = at.packetRatio.hidden+hidden, at.byteRatio.hidden+hidden*e.Count.length*e.Count.length
		}
	}
}

// addToStrata credits a sample to the best of the points that saw it.
func (s *Survey) addToStrata(strata []stratum, taken *sample, hit *hits) {
	if len(strata) == 1 {
		frames := taken.unnamed * max(hit.Seen, 1)
		bytes := frames * taken.Length
		for _, seen := range taken.Seen {
			frames, bytes = frames+float64(seen.Frames), bytes+float64(seen.Frames)*float64(seen.Length)
		}
		strata[0].packetRatio.add(hit.Count, frames, hit.Seen)
		strata[0].byteRatio.add(hit.bytes, max(bytes, 1), hit.Seen)
		return
	}
	best := slices.MinFunc(taken.Seen, func(a, b Sighting) int { return cmp.Compare(s.Points[a.Point].rank, s.Points[b.Point].rank) }).Point
	for _, seen := range taken.Seen {
		credit, frames := 0.0, float64(seen.Frames)
		if seen.Point == best {
			credit = 1
		}
		strata[seen.Point].packetRatio.add(credit*hit.Count, frames, seen.packets)
		strata[seen.Point].byteRatio.add(credit*hit.bytes, max(frames*float64(seen.Length), 1), seen.packets)
	}
}
