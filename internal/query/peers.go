package query

import (
	"bytes"
	"cmp"
	"maps"
	"slices"

	"github.com/sketchtap/sketchtap/packet"
)

// Host is an address with the number of distinct addresses that it exchanged packets with.
type Host struct {
	Addr  string   `json:"addr"`
	Peers Estimate `json:"peers"`
}

// Spreaders lists the sources with the most destinations.
func (v *View) Spreaders(limit int) []Host {
	counts := map[packet.Addr]int{}
	for _, pair := range v.pairs {
		counts[pair.Src]++
	}
	addrs := slices.SortedFunc(maps.Keys(counts), func(a, b packet.Addr) int {
		return cmp.Or(cmp.Compare(counts[b], counts[a]), bytes.Compare(a[:], b[:]))
	})
	hosts := make([]Host, min(limit, len(addrs)))
	for i := range hosts {
		hosts[i] = Host{Addr: addrs[i].IP().String(), Peers: fromSample(v.pairScale.Estimate(counts[addrs[i]]))}
	}
	return hosts
}
