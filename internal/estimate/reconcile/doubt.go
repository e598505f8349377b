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
