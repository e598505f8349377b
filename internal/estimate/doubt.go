package estimate

// leeway is how much less or more something may be, for reasons other than chance.
type leeway struct {
	below, above float64
}

func (l *leeway) add(other leeway) { l.below, l.above = l.below+other.below, l.above+other.above }
func (l *leeway) widen(other leeway) {
	l.below, l.above = max(l.below, other.below), max(l.above, other.above)
}

func (l leeway) times(factor float64) leeway { return leeway{l.below * factor, l.above * factor} }

// doubt is the leeway of a size. It is a share of the size, unless said otherwise.
type doubt struct {
	packets, bytes leeway
}

func sameFor(both leeway) doubt { return doubt{both, both} }

func (d *doubt) add(other doubt) {
	d.packets.add(other.packets)
	d.bytes.add(other.bytes)
}

func (d *doubt) widen(other doubt) {
	d.packets.widen(other.packets)
	d.bytes.widen(other.bytes)
}

func (d doubt) times(packets, bytes float64) doubt {
	return doubt{d.packets.times(packets), d.bytes.times(bytes)}
}

// doubtShare turns the hits' doubt into a share of their size.
func (h *hits) doubtShare() doubt {
	if h.count == 0 {
		return doubt{}
	}
	return h.doubt.times(1/h.count, 1/max(h.bytes, 1e-9))
}

func (f *figure) allow(share leeway) {
	f.below, f.above = f.below+f.value*share.below, f.above+f.value*share.above
}

func (s *size) allow(share doubt) {
	s.packets.allow(share.packets)
	s.bytes.allow(share.bytes)
}
