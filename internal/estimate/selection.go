package estimate

import (
	"fmt"
	"net/netip"

	"github.com/sketchtap/sketchtap/packet"
)

// Selection says which flows to estimate, and how to add them up and rank them.
type Selection struct {
	Top        int
	By         string
	Group      string
	Filter     Filter
	Side       string
	Threshold  float64
	Discounted bool
	Bins       string
}

// Filter picks flows. A port or protocol of -1, and an invalid prefix, match all.
type Filter struct {
	Prefix, Src, Dst              netip.Prefix
	Proto, Port, SrcPort, DstPort int
}

// NoFilter matches every flow.
var NoFilter = Filter{Proto: -1, Port: -1, SrcPort: -1, DstPort: -1}

func (f *Filter) matches(key *packet.Key) bool {
	in := func(prefix netip.Prefix, addr packet.Addr) bool {
		return !prefix.IsValid() || prefix.Contains(addr.IP())
	}
	is := func(wanted int, value uint16) bool { return wanted < 0 || wanted == int(value) }
	return is(f.Proto, uint16(key.Proto)) && is(f.SrcPort, key.SrcPort) && is(f.DstPort, key.DstPort) &&
		(is(f.Port, key.SrcPort) || is(f.Port, key.DstPort)) &&
		in(f.Src, key.Src) && in(f.Dst, key.Dst) && (in(f.Prefix, key.Src) || in(f.Prefix, key.Dst))
}

// SelectionError says that the Report cannot give what was chosen.
type SelectionError struct {
	Name, Problem string
}

func (e *SelectionError) Error() string { return fmt.Sprintf("%s: %s", e.Name, e.Problem) }
