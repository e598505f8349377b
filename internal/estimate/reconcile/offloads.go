package reconcile

import (
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
)

// merging is what offloads have taken from a size.
type merging struct {
	packets float64
	unsure  float64 // packets that there may be beyond those
	header  float64 // the bytes that each of them adds
}

// unmerge gives a flow, and the network with it, the wire's packets and bytes.
func (s *Survey) unmerge(d *Dossier, e *Evidence, all *Size) {
	if !s.Merges || e.Bytes.Value <= 0 {
		return
	}
	var m merging
	for _, at := range d.Samples {
		m.packets += s.Samples[at].hit.segments
		m.header += s.Samples[at].hit.heads
	}
	if m.packets > 0 {
		m.header /= m.packets
		m.packets *= e.Bytes.Value / e.Hits.bytes
	}
	if mtu := s.mergingMTU(d); mtu > 0 && e.Bytes.Value > mtu {
		m.fitPayload(e, mtu)
	}
	added := s.unmerged(m)
	all.add(added)
	if len(s.Points) > 1 {
		added.Packets.Variance = m.packets * m.packets * e.Bytes.Variance / (e.Bytes.Value * e.Bytes.Value)
	}
	e.add(added)
	if d.accounted != 0 {
		s.unmergedBy[d.flow] = &added
	}
}

// mergingMTU is that of an offload which may have merged packets that the flow's counters or picks are of.
func (s *Survey) mergingMTU(d *Dossier) (mtu float64) {
	for i := range d.Witnesses {
		w := &d.Witnesses[i]
		own := s.Points[w.Point].Mtu
		switch {
		case w.dropped:
		case own == 0 && w.Frames > 0: // that point has the wire's count
			return 0
		case w.Frames > 0 || float64(w.tally.longest) > own:
			mtu = max(mtu, own)
		}
	}
	return mtu
}

// fitPayload holds the hits' word to what the flow's packets and bytes allow.
func (m *merging) fitPayload(e *Evidence, mtu float64) {
	const link, ipv4AndUDP, ipv6Extra, tcpExtra = 14, 28, 20, 24
	if proto := e.Key.Proto; proto != traffic.TCP && proto != traffic.UDP && proto != 0 {
		return
	}
	if m.header == 0 {
		m.header = link + ipv4AndUDP
		if !e.Key.Src.IP().Is4() && e.Key.Src != (packet.Addr{}) {
			m.header += ipv6Extra
		}
		if e.Key.Proto != traffic.UDP {
			m.header += tcpExtra
		}
	}
	// Full segments are the fewest packets that can carry the payload, and each frame may add a short one.
	full := max(0, e.Bytes.Value-e.Packets.Value*m.header) / max(mtu+link-m.header, 1)
	m.packets = min(max(m.packets, full-e.Packets.Value), full)
	seenWhole := e.Hits.Samples >= interval.WellSampled || e.Hits.least >= e.Packets.Value
	if m.packets > 0 || !seenWhole {
		m.unsure = full - m.packets
	}
}

// unmerged is what to add to a size. The interval keeps the frames as captured, because a virtual link may never
// cut them up. One point alone keeps its count of frames, which nothing contradicts.
func (s *Survey) unmerged(m merging) (added Size) {
	more := (m.packets+m.unsure)*interval.ShorterSegments - m.packets
	added.Bytes = interval.Figure{Value: m.packets * m.header, Below: m.packets * m.header, Above: more * m.header}
	added.Packets = interval.Figure{Value: m.packets, Below: m.packets, Above: more}
	if len(s.Points) == 1 {
		added.Packets = interval.Figure{Above: m.packets + more}
	}
	return added
}

func (s *Size) add(other Size) {
	s.Packets.Add(other.Packets)
	s.Bytes.Add(other.Bytes)
}
