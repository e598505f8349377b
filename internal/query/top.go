package query

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/sketchtap/sketchtap/packet"
)

// Flow is a flow with its size. A field that the key leaves out is empty or zero.
type Flow struct {
	Src     string   `json:"src"`
	Dst     string   `json:"dst"`
	Proto   uint8    `json:"proto"`
	SrcPort uint16   `json:"sport"`
	DstPort uint16   `json:"dport"`
	Packets Estimate `json:"packets"`
	Bytes   Estimate `json:"bytes"`
	Source  string   `json:"source"`
}

func newFlow(kind packet.KeyKind, key packet.Key, s size) Flow {
	f := Flow{
		Proto: key.Proto, SrcPort: key.SrcPort, DstPort: key.DstPort,
		Packets: s.packets.estimate(), Bytes: s.bytes.estimate(), Source: s.source,
	}
	if kind != packet.Destination {
		f.Src = key.Src.IP().String()
	}
	if kind != packet.Source {
		f.Dst = key.Dst.IP().String()
	}
	return f
}

// Key is the flow's key.
func (f Flow) Key() packet.Key {
	src, _ := netip.ParseAddr(f.Src) // the zero address, if the key leaves it out
	dst, _ := netip.ParseAddr(f.Dst)
	return packet.Key{Src: src.As16(), Dst: dst.As16(), Proto: f.Proto, SrcPort: f.SrcPort, DstPort: f.DstPort}
}

// Top lists the flows with the most packets.
func (v *View) Top(limit int) []Flow {
	type sized struct {
		key packet.Key
		size
	}
	all := make([]sized, len(v.flows))
	for i := range v.flows {
		all[i] = sized{v.flows[i].key, v.flowSize(&v.flows[i])}
	}
	slices.SortFunc(all, func(a, b sized) int {
		if order := cmp.Compare(b.packets.value, a.packets.value); order != 0 {
			return order
		}
		return a.key.Compare(b.key)
	})
	top := make([]Flow, min(limit, len(all)))
	for i := range top {
		top[i] = newFlow(v.key, all[i].key, all[i].size)
	}
	return top
}
