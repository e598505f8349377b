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
	}
	all = s.total(flows)
	if uses == allEvidence {
		s.missed = fit(len(flows), func(i int) *Size { return &flows[i].Size }, &all)
	}
	for i := range flows {
		s.unmerge(&s.Files[i], &flows[i], &all)
	}
	return all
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
		p, m := &z.Points[w.Point], measure{witness: w}
		switch {
		case w.Frames > 0 && z.uses&record.Counted != 0:
			m.packets.Value, m.bytes.Value, m.exact = w.Frames, w.bytes, true
		case z.uses&record.Picked != 0:
			m.packets, m.bytes = w.tally.figures(p.noise)
		}
		m.bytes.Value -= m.packets.Value * p.cooked
		copies, unsure := z.CopiesAt(w)
		m.packets, m.bytes, m.mirrorDoubt = scaled(m.packets, 1/copies), scaled(m.bytes, 1/copies), unsure
		z.measures = append(z.measures, m)
	}
}

func scaled(f interval.Figure, factor float64) interval.Figure {
	return f.Times(interval.Figure{Value: factor})
}

// countedSize is for a flow of the flow sample, which every point has counted exactly.
func (z *sizer) countedSize() Size {
	loose := z.formCohorts(z.d, z.measures, true)
	edge, most := 1.0, 0.0
	if len(z.measures) == 1 { // under a wrong clock, another point may have it in another epoch
		edge = z.Points[z.measures[0].Point].inTime
	}
	for i := range z.measures {
		m := &z.measures[i]
		m.share, m.weight = edge*m.part, edge*m.part
		most += m.packets.Value * (1 + m.mirrorDoubt.Above)
	}
	s := z.sumOfMeasures()
	s.sure, s.most = 1, most
	if edge < 1 {
		s.least = 0
		s.addShared(sameFor(interval.Leeway{Below: 1 - edge, Above: 1 - edge}).times(most, s.Bytes.Value/edge))
	}
	if !z.e.Repeats && (len(z.measures) > 1 || len(z.skews) > 0) {
		z.addRest(&s)
	}
	z.allowLoose(&s, loose)
	s.keepPossible()
	return s
}

// sampledSize moves from a small flow's shares to a large one's by the large one's estimate. That has the least
// variance, so the difference between the two does not depend on it, and the choice adds no bias (Hausman).
func (z *sizer) sampledSize() Size {
	sure, trust, loose := 0.0, 0.0, doubt{}
	if z.e.Picks >= 2 || z.e.Hits.Count >= interval.WellSampled {
		loose = z.formCohorts(z.d, z.measures, false)
		trust = z.trustInPicks()
		z.setShares(func(m *measure) float64 { return m.largeShare(trust) })
		large := z.sumOfMeasures()
		z.addRest(&large)
		sure = z.sureness(large.Packets.Value)
	}
	var largeShares [MaxPaired]struct {
		*witness
		share float64
	}
	for i := range min(len(z.measures), MaxPaired) {
		largeShares[i].witness, largeShares[i].share = z.measures[i].witness, z.measures[i].share
	}
	if sure > 0 && len(z.measures) > MaxPaired {
		sure = 1
	}
	if sure < 1 {
		z.setSmallShares(1 - sure)
		for i := range z.measures {
			for _, large := range largeShares[:min(len(z.measures), MaxPaired)] {
				if m := &z.measures[i]; m.witness == large.witness {
					m.share += sure * large.share
					m.weight += sure * large.share
				}
			}
		}
	}
	s := z.sumOfMeasures()
	z.addRest(&s)
	s.sure = sure
	if sure > 0 && z.e.Hits.Count == 0 { // it could have had some
		s.addVariance(sure * (1 - trust) * (1 - trust) * s.Packets.Value * z.hitUnit())
	}
	z.allowMissed(&s)
	z.allowLoose(&s, loose.times(sure, sure))
	s.keepPossible()
	return s
}

// sureness rises from 0 to 1 around the size from which a flow is well sampled.
func (z *sizer) sureness(packets float64) float64 {
	enough := interval.WellSampled*z.Rate + 2*z.Floor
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

func (m *measure) largeShare(trust float64) float64 {
	if m.exact {
		return m.part
	}
	return trust * m.part
}

func (z *sizer) setShares(shareOf func(*measure) float64) {
	for i := range z.measures {
		m := &z.measures[i]
		m.share = shareOf(m)
		m.weight = m.share
	}
}

// setSmallShares takes a point's own count of the flow where there is one. Picks then count only on other ways.
func (z *sizer) setSmallShares(scale float64) {
	if len(z.measures) > 1 || len(z.measures) == 1 && z.measures[0].exact {
		z.formCohorts(z.d, z.measures, true)
	}
	for i := range z.measures {
		m := &z.measures[i]
		p := &z.Points[m.Point]
		switch {
		case m.exact:
			m.share, m.weight = scale*m.part, scale*m.part
		case p.share == 0 || z.uses&record.Picked == 0 || z.isCountedElsewhere(m):
			m.share, m.weight = 0, 0
		default:
			m.share, m.weight = scale*p.share, scale*p.share/p.listed()
			m.mirrorDoubt.Add(interval.Leeway{Below: 1 - p.listed(), Above: 1 - p.listed()})
		}
	}
}

func (z *sizer) isCountedElsewhere(m *measure) bool {
	for i := range z.measures {
		if other := &z.measures[i]; other.exact && !z.knownLink(m.Point, other.Point).parallel() {
			return true
		}
	}
	return false
}

// pickedSize is for a flow whose hits cannot make up for its picks: the packet sample has all of a repeated packet or none.
func (z *sizer) pickedSize() Size {
	loose := z.formCohorts(z.d, z.measures, false)
	sure := z.sureness(z.e.Picks * z.Rate)
	if len(z.measures) > 0 && z.measures[0].exact {
		sure = 1
	}
	loose = loose.times(sure, sure)
	z.setShares(func(m *measure) float64 { return sure*m.part + (1-sure)*z.Points[m.Point].cover })
	for _, m := range z.measures {
		if p := &z.Points[m.Point]; !p.linked { // then its cover rests on packets that only look alike
			loose.add(sameFor(interval.Leeway{Above: (1 - sure) * max(0, 1-p.cover)}).times(m.packets.Value, m.bytes.Value))
		}
	}
	s := z.sumOfMeasures()
	s.sure = sure
	s.addVariance((1 - sure) * z.coverError * s.Packets.Value * s.Packets.Value)
	s.addShared(loose)
	z.allowMissed(&s)
	if z.uses&record.Sampled != 0 && s.basis != record.Counted {
		z.blendRepeatedHits(&s)
	}
	s.keepPossible()
	return s
}

// blendRepeatedHits counts for much only where the packet sample has most identities.
func (z *sizer) blendRepeatedHits(s *Size) {
	unit := z.hitUnit() * max(z.e.clumping, s.Packets.Value, 1)
	trust := 0.0
	if z.uses&record.Picked != 0 && z.untallied == 0 {
		trust = unit / max(unit+max(s.Packets.Variance/max(s.Packets.Value, 1), z.noise.drift*(z.Rate-1), (1-s.sure)*(z.Rate-1)), 1e-9)
	}
	s.Packets, s.Bytes, s.shared = scaled(s.Packets, trust), scaled(s.Bytes, trust), s.shared.times(trust, trust)
	weight := (1 - trust) / z.PacketScale.Chance
	for _, at := range z.d.Samples {
		hit := &z.Samples[at].hit
		s.Packets.Add(interval.Figure{Value: weight * hit.Count, Variance: weight * weight * hit.variance})
		s.Bytes.Add(interval.Figure{Value: weight * hit.bytes, Variance: weight * weight * hit.variance * hit.length * hit.length})
		s.basis |= record.Sampled
	}
	if z.e.Hits.Count > 0 {
		unit = max(unit, z.hitUnit()*z.e.Hits.squares/z.e.Hits.Count)
	}
	s.addVariance((1 - trust) * (1 - trust) * s.Packets.Value * unit)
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
		packets.Allow(m.mirrorDoubt)
		bytes.Allow(m.mirrorDoubt)
		s.Packets.Add(packets)
		s.Bytes.Add(bytes)
		if m.exact {
			s.basis |= record.Counted
			s.least = max(s.least, m.packets.Value*(1-m.mirrorDoubt.Below))
		} else {
			s.basis |= record.Picked
		}
	}
	if len(z.skews) > 0 { // each clock has other packets in the range
		s.least = 0
	}
	return s
}

// addRest adds the part of each hit that the shares along its path leave out.
func (z *sizer) addRest(s *Size) {
	chance := z.PacketScale.Chance
	for _, at := range z.d.Samples {
		taken := &z.Samples[at]
		rest := taken.hit.Count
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

// allowLoose is for packets that a lesser point of a cohort may have had to itself. Each hit makes that less likely.
func (z *sizer) allowLoose(s *Size, loose doubt) {
	packets := loose.packets.Above
	switch {
	case z.e.Repeats:
		s.addShared(loose)
	case z.e.Hits.Count == 0:
		s.Packets.Above += packets
		s.Bytes.Above += loose.bytes.Above
	default:
		s.addVariance(packets * min(packets, z.hitUnit()) / (z.e.Hits.Count + 1))
	}
}

// allowMissed is for the time in which a tally had no room for the flow.
func (z *sizer) allowMissed(s *Size) {
	for i := range z.measures {
		if m := &z.measures[i]; m.tally.missed > 0 && m.packets.Value > 0 && !m.exact {
			missed := m.weight * m.tally.missed * s.sure
			s.Packets.Above += missed
			s.Bytes.Above += missed * m.bytes.Value / m.packets.Value
		}
	}
}

// addDoubts takes those of the hits as a share of a flow that stands for itself, and at their weight otherwise.
func (z *sizer) addDoubts(s *Size) {
	var ofHits doubt
	for _, at := range z.d.Samples {
		ofHits.add(z.Samples[at].hit.doubt)
	}
	if hits := &z.e.Hits; hits.Count > 0 {
		weight := (1 - s.sure) / z.PacketScale.Chance
		s.addShared(ofHits.times(weight+s.sure*s.Packets.Value/hits.Count, weight+s.sure*s.Bytes.Value/max(hits.bytes, 1e-9)))
	}
	s.addShared(z.e.doubt.times(s.Packets.Value, s.Bytes.Value))
}

func (s *Size) addShared(d doubt) {
	s.shared.add(d)
	s.Packets.Add(interval.Figure{Below: d.packets.Below, Above: d.packets.Above})
	s.Bytes.Add(interval.Figure{Below: d.bytes.Below, Above: d.bytes.Above})
}

// addVariance takes that of the packets.
func (s *Size) addVariance(variance float64) {
	length := s.Bytes.Value / max(s.Packets.Value, 1e-9)
	s.Packets.Variance += variance
	s.Bytes.Variance += variance * length * length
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
