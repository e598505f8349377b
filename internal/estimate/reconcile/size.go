package reconcile

import (
	"math"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record"
)

// Every flow is sized in one way: a share of each point's own measure of it, plus its hits for whatever part of their
// packets those shares leave out. Only the shares differ. A counted flow's are 1 at the points that saw most. A small
// flow's are the points' own (shares.go). A large flow's favour its picks, which a per-flow sampler makes tight.

// allEvidence is what sizes rest on unless the user names a source.
const allEvidence = record.Counted | record.Sampled | record.Picked

// sizer sizes flows, one after another.
type sizer struct {
	*Survey
	uses     record.Evidence
	measures []measure
	d        *Dossier
	e        *Evidence
}

// sizeFlows leaves each flow's size in its evidence, and returns the network's.
func (s *Survey) sizeFlows(flows []Evidence, uses record.Evidence) (all Size) {
	z := &sizer{Survey: s, uses: uses}
	for i := range flows {
		z.d, z.e = &s.Files[i], &flows[i]
		z.e.Size = z.size()
		z.e.calibration = calibration{}
	}
	all = s.total(flows) // from sizes that are right on average, though some cannot be right
	for i := range flows {
		flows[i].keepPossible()
	}
	if uses == allEvidence {
		s.sizeHosts(flows)
		s.missed = s.fitFlows(flows, all)
	}
	for i := range flows {
		s.unmerge(&s.Files[i], &flows[i], &all)
	}
	return all
}

// fitFlows makes the flows add up to the total. Those that are calibrated to a host stay as they are.
func (s *Survey) fitFlows(flows []Evidence, all Size) (missed float64) {
	free := make([]*Size, 0, len(flows))
	for i := range flows {
		e := &flows[i]
		if e.calibration.end == 0 && e.spared == 0 {
			free = append(free, &e.Size)
		} else {
			all.Packets.Value -= e.Packets.Value
			all.Bytes.Value -= e.Bytes.Value
		}
	}
	return fit(len(free), func(i int) *Size { return free[i] }, &all)
}

func (z *sizer) size() (s Size) {
	if z.e.Vanished {
		return Size{sure: 1}
	}
	if z.e.Held && !z.d.Counted && z.uses&record.Counted != 0 {
		return z.sizeWithoutSightings()
	}
	z.readMeasures()
	switch {
	case z.d.Counted && z.uses&record.Counted != 0:
		s = z.countedSize()
	case z.e.Repeats || z.uses&record.Sampled == 0:
		s = z.pickedSize()
	default:
		s = z.sampledSize()
	}
	z.addDoubts(&s)
	return s
}

func (z *sizer) readMeasures() {
	z.measures = z.measures[:0]
	for i := range z.d.Witnesses {
		w := &z.d.Witnesses[i]
		if w.dropped {
			continue
		}
		p, m := &z.Points[w.Point], measure{Witness: w}
		switch {
		case w.Frames > 0 && z.uses&record.Counted != 0:
			m.packets.Value, m.bytes.Value, m.exact = w.Frames, w.bytes, true
		case z.uses&record.Picked != 0:
			m.packets, m.bytes = w.tally.figures(p.noise)
		}
		m.bytes.Value -= m.packets.Value * p.cooked
		copies, unsure := z.CopiesAt(w)
		m.packets, m.bytes, m.leeway = scaled(m.packets, 1/copies), scaled(m.bytes, 1/copies), unsure
		z.measures = append(z.measures, m)
	}
}

func scaled(f interval.Figure, factor float64) interval.Figure {
	return f.Times(interval.Figure{Value: factor})
}

// countedSize is for a flow of the flow sample, which every point has counted exactly.
func (z *sizer) countedSize() Size {
	loose := z.formCohorts(z.d, z.measures, true)
	inTime, most, inRow, unsure := 1.0, 0.0, false, doubt{}
	switch {
	case len(z.measures) == 1: // under a wrong clock, another point may have it in another epoch
		inTime = z.Points[z.measures[0].Point].inTime
	case len(z.measures) > 1 && len(z.skews) == 0 && !z.e.Repeats:
		unsure, inRow = z.settleEdges()
	}
	for i := range z.measures {
		m := &z.measures[i]
		m.share, m.weight = inTime*m.part, inTime*m.part
		most += m.packets.Value * (1 + m.leeway.Above)
	}
	s := z.sumOfMeasures()
	s.sure, s.most, s.loose = 1, most, loose != doubt{}
	s.addShared(unsure)
	s.addShared(sameFor(interval.Leeway{Below: 1 - inTime, Above: 1 - inTime}).times(most, s.Bytes.Value/inTime))
	if !z.e.Repeats && len(z.Points) > 1 {
		z.addRest(&s, inRow)
		z.allowTails(&s, inRow)
	}
	z.allowLoose(&s, loose)
	return s
}

// sampledSize moves from a small flow's shares to a large one's by the large one's estimate. That has the least
// variance, so the difference between the two does not depend on it, and the choice adds no bias (Hausman).
func (z *sizer) sampledSize() Size {
	sure, trust, loose := 0.0, 0.0, doubt{}
	if z.e.Picks >= 2 || z.e.Hits.Count >= interval.WellSampled {
		loose = z.formCohorts(z.d, z.measures, false)
		trust = z.trustInPicks()
		z.setLargeShares(trust)
		large := z.sumOfMeasures()
		z.addRest(&large, false)
		sure = z.sureness(large.Packets.Value)
	}
	z.blendShares(sure)
	s := z.sumOfMeasures()
	z.addRest(&s, false)
	s.sure = sure
	if z.e.Hits.Count == 0 { // it could have had some
		z.addVariance(&s, sure*(1-trust)*(1-trust)*s.Packets.Value*z.hitUnit())
	}
	z.allowMissed(&s)
	z.allowLoose(&s, loose.times(sure, sure))
	return s
}

func (z *sizer) setLargeShares(trust float64) {
	for i := range z.measures {
		m := &z.measures[i]
		m.large = trust * m.part
		if m.exact {
			m.large = m.part
		}
		m.share, m.weight = m.large, m.large
	}
}

// blendShares gives a small flow a point's own count of it where there is one. Picks then count only on other ways.
func (z *sizer) blendShares(sure float64) {
	z.formCohorts(z.d, z.measures, true)
	for i := range z.measures {
		m := &z.measures[i]
		p, share, weight := &z.Points[m.Point], 0.0, 0.0
		switch {
		case m.exact:
			share, weight = m.part, m.part
		case p.share > 0 && z.uses&record.Picked != 0 && !z.isCountedElsewhere(m):
			share, weight = p.share, p.share/p.listed()
			lost := (1 - sure) * (1 - p.listed())
			m.leeway.Add(interval.Leeway{Below: lost, Above: lost})
		}
		m.share = sure*m.large + (1-sure)*share
		m.weight = sure*m.large + (1-sure)*weight
	}
}

// sureness rises from 0 to 1 around the size from which a flow is well sampled.
func (v *View) sureness(packets float64) float64 {
	enough := interval.WellSampled*v.Rate + 2*v.Floor
	return max(0, min(1, packets/enough-0.5))
}

// trustInPicks weighs the cohorts' picks against the hits by their variances.
func (z *sizer) trustInPicks() float64 {
	packets, variance := 0.0, 0.0
	for i := range z.measures {
		if m := &z.measures[i]; !m.exact {
			packets += m.part * m.packets.Value
			variance += m.part * m.part * (m.packets.Variance + m.tally.missed*m.tally.missed)
		}
	}
	ofHits := packets * z.hitUnit()
	if ofHits+variance == 0 {
		return 1
	}
	return ofHits / (ofHits + variance)
}

func (z *sizer) isCountedElsewhere(m *measure) bool {
	for i := range z.measures {
		if other := &z.measures[i]; other.exact && !z.knownLink(m.Point, other.Point).parallel() {
			return true
		}
	}
	return false
}

// sizeWithoutSightings is for a held flow of an older merge, which does not say which points counted it.
func (z *sizer) sizeWithoutSightings() Size {
	flow := z.e.counters
	packets, all := float64(flow.Packets), float64(flow.Sightings)
	s := Size{basis: record.Counted, sure: 1, least: packets, most: all}
	s.Packets = interval.Figure{Value: packets, Above: all - packets}
	s.Bytes = scaled(s.Packets, float64(flow.Bytes)/max(packets, 1))
	return s
}

func (z *sizer) sumOfMeasures() Size {
	s := Size{least: z.e.Hits.least, most: math.Inf(1)}
	for i := range z.measures {
		m := &z.measures[i]
		if m.weight == 0 || m.packets.Value == 0 {
			continue
		}
		packets, bytes := scaled(m.packets, m.weight), scaled(m.bytes, m.weight)
		packets.Allow(m.leeway)
		bytes.Allow(m.leeway)
		s.Packets.Add(packets)
		s.Bytes.Add(bytes)
		if m.exact {
			s.basis |= record.Counted
			s.least = max(s.least, m.packets.Value*(1-m.leeway.Below))
		} else {
			s.basis |= record.Picked
		}
	}
	if len(z.skews) > 0 { // each clock has other packets in the range
		s.least = 0
	}
	return s
}

// addRest adds the part of each hit that the shares along its path leave out. With skipEdges, it takes those
// near the epoch's ends to be counted in the next or the last.
func (z *sizer) addRest(s *Size, skipEdges bool) {
	chance := z.PacketScale.Chance
	for _, at := range z.d.Samples {
		taken := &z.Samples[at]
		if skipEdges && z.atEdge(taken) {
			s.least = min(s.least, s.Packets.Value)
			continue
		}
		rest := (1 - taken.tail) * taken.hit.Count
		if taken.tail > 0 {
			s.least = 0
		}
		if taken.unnamed > 0 {
			rest *= 1 - z.meanShare()*(taken.unnamed+float64(len(taken.Seen)))
		}
		for i := 0; i < len(z.measures) && taken.unnamed == 0; i++ {
			if seen := taken.At(z.measures[i].Point); seen != nil {
				rest -= z.measures[i].share * seen.packets
			}
		}
		if math.Abs(rest) < 1e-9 {
			continue
		}
		packets := interval.Figure{Value: rest / chance, Variance: (rest*rest*(1-chance) + taken.hit.variance) / (chance * chance)}
		s.Packets.Add(packets)
		s.Bytes.Add(scaled(packets, taken.hit.length))
		s.basis |= record.Sampled
	}
}

func (z *sizer) meanShare() (mean float64) {
	for i := range z.measures {
		mean += z.measures[i].share / float64(len(z.measures))
	}
	return mean
}

// keepPossible holds the packets to what is known for sure, and the bytes to their mean length.
func (s *Size) keepPossible() {
	packets := min(max(s.Packets.Value, s.least), s.most)
	if packets == s.Packets.Value && s.Bytes.Value >= packets {
		return
	}
	length := math.Sqrt(s.Bytes.Variance / max(s.Packets.Variance, 1e-9))
	if s.Packets.Value > 0 && s.Bytes.Value > 0 {
		length = s.Bytes.Value / s.Packets.Value
	}
	s.Packets.Value, s.Bytes.Value = packets, packets*length
}
