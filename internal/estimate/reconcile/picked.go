package reconcile

import (
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record"
)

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
	z.addVariance(&s, (1-sure)*z.coverError*s.Packets.Value*s.Packets.Value)
	s.addShared(loose)
	z.allowMissed(&s)
	if z.uses&record.Sampled != 0 && s.basis != record.Counted {
		z.blendRepeatedHits(&s)
	}
	return s
}

func (z *sizer) setShares(shareOf func(*measure) float64) {
	for i := range z.measures {
		m := &z.measures[i]
		m.share = shareOf(m)
		m.weight = m.share
	}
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
	z.addVariance(s, (1-trust)*(1-trust)*s.Packets.Value*unit)
}
