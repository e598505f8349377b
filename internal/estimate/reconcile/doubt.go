package reconcile

import "github.com/sketchtap/sketchtap/internal/estimate/interval"

// doubt is the leeway of a size. It is a share of the size, unless said otherwise.
type doubt struct {
	packets, bytes interval.Leeway
}

func sameFor(both interval.Leeway) doubt { return doubt{both, both} }

func (d *doubt) add(other doubt) {
	d.packets.Add(other.packets)
	d.bytes.Add(other.bytes)
}

func (d *doubt) widen(other doubt) {
	d.packets.Widen(other.packets)
	d.bytes.Widen(other.bytes)
}

func (d doubt) times(packets, bytes float64) doubt {
	return doubt{d.packets.Times(packets), d.bytes.Times(bytes)}
}

func (s *Size) allow(share doubt) {
	s.Packets.Allow(share.packets)
	s.Bytes.Allow(share.bytes)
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
		z.addVariance(s, packets*min(packets, z.hitUnit())/(z.e.Hits.Count+1))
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
func (z *sizer) addVariance(s *Size, variance float64) {
	length := z.meanLength()
	s.Packets.Variance += variance
	s.Bytes.Variance += variance * length * length
}

// meanLength goes by the flow's evidence. Its size would not do, because that is a difference and may be near zero.
func (z *sizer) meanLength() float64 {
	packets := z.e.Hits.Count / z.PacketScale.Chance
	bytes := z.e.Hits.bytes / z.PacketScale.Chance
	for i := range z.measures {
		packets += z.measures[i].packets.Value
		bytes += z.measures[i].bytes.Value
	}
	if packets == 0 {
		return 0
	}
	return bytes / packets
}
