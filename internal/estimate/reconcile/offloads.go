package reconcile

import (
	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

// shorterSegments allows for segments below the MTU that they were counted by.
const shorterSegments = 1.25

// merging is what offloads have taken from a size: the packets, and their headers' bytes.
type merging struct {
	packets, bytes float64
	unsure         float64 // packets that there may be beyond those
	header         float64
}

func mergingOf(h *hits, bytes interval.Figure, chance float64) (m merging) {
	if h.segments == 0 {
		return m
	}
	scale := bytes.Value / h.bytes
	m = merging{packets: h.segments * scale, bytes: h.headers * scale, header: h.headers / h.segments}
	m.unsure = m.packets*(bytes.Estimate().High/bytes.Value-1) + m.packets*2*(1-chance)/(h.samples+1)
	return m
}

// countedMerging holds the samples' word to what a flow's exact counters allow.
func (v *View) countedMerging(e *evidence, s *Size) merging {
	c, m := &e.Count, mergingOf(&e.Hits, s.Bytes, v.PacketScale.Chance)
	if c.mtu == 0 || s.Bytes.Value <= c.mtu || e.Key.Proto != traffic.TCP && e.Key.Proto != traffic.UDP && e.Key.Proto != 0 {
		return m
	}
	const link, ipv4AndUDP, ipv6Extra, tcpExtra = 14, 28, 20, 24
	if m.header == 0 {
		if m.header = link + ipv4AndUDP; KindOf(&e.Key).ipv6 {
			m.header += ipv6Extra
		}
		if e.Key.Proto != traffic.UDP {
			m.header += tcpExtra
		}
	}
	// Full segments are the fewest packets that can carry the payload, and each frame may add a short one.
	full := max(0, s.Bytes.Value-s.Packets.Value*m.header) / max(c.mtu+link-m.header, 1)
	m.packets = min(max(m.packets, full-s.Packets.Value), full)
	if m.bytes, m.unsure = m.packets*m.header, full-m.packets; m.packets == 0 && (e.Hits.samples >= WellSampled || e.Hits.least >= s.Packets.Value) {
		m.unsure = 0
	}
	return m
}

// unmerge gives a size the wire's packets. The interval keeps the frames as captured, because a virtual
// link may never cut them up. One point alone keeps its count of frames, which nothing contradicts.
func (v *View) unmerge(s *Size, m merging) {
	if m.packets+m.unsure == 0 {
		return
	}
	more := (m.packets+m.unsure)*shorterSegments - m.packets
	s.Bytes.Add(interval.Figure{Value: m.bytes, Below: m.bytes, Above: more * m.header})
	if v.PointCount > 1 {
		s.Packets.Add(interval.Figure{Value: m.packets, Below: m.packets, Above: more})
	} else {
		s.Packets.Above += m.packets + more
	}
	if s.source == estimate.FromExact {
		s.source = estimate.FromAROMA
	}
}
