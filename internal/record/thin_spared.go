package record

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/sketchtap/sketchtap/internal/base/fair"
)

// Spared is how many of the table's records belong to accounted hosts that have all of their flows on record.
func (t *Table) Spared() (count int) {
	for i := range t.Records {
		if t.Records[i].Evidence&(SparedSrc|SparedDst) != 0 {
			count++
		}
	}
	return count
}

// sparedHost is an accounted host at one end of its flows.
type sparedHost struct {
	prefix netip.Prefix
	end    End
}

// sparedHosts appends the hosts for whose sake a record is spared. The addresses of an IPv6 /64 are one host here.
func (r *Record) sparedHosts(hosts []sparedHost) []sparedHost {
	const ipv6Host = 64
	for end, mark := range [...]Evidence{Src: SparedSrc, Dst: SparedDst} {
		if r.Evidence&mark != 0 {
			addr := r.address(End(end)).IP()
			hosts = append(hosts, sparedHost{netip.PrefixFrom(addr, min(addr.BitLen(), ipv6Host)).Masked(), End(end)})
		}
	}
	return hosts
}

// setAside takes out of the groups all records of as many accounted hosts as fit the room, the quietest first.
// It returns them, and for each group the hosts that are left in it.
func setAside(groups [][]Record, room int) (spared []Record, left []hostSet) {
	isSpared := quietest(groups, room)
	var hosts []sparedHost
	for i, group := range groups {
		groups[i] = group[:0]
		left = append(left, newHostSet())
		for _, r := range group {
			hosts = r.sparedHosts(hosts[:0])
			if slices.ContainsFunc(hosts, isSpared) {
				spared = append(spared, r)
				continue
			}
			groups[i] = append(groups[i], r)
			for _, host := range hosts {
				left[i].add(host)
			}
		}
	}
	return spared, left
}

func (h hostSet) add(host sparedHost) {
	switch {
	case h.isFull():
	case host.end == Src:
		h.sources[host.prefix] = true
	default:
		h.destinations[host.prefix] = true
	}
}

// quietest picks the hosts that have no more records than a fair share.
func quietest(groups [][]Record, room int) func(sparedHost) bool {
	if room == 0 {
		return func(sparedHost) bool { return false }
	}
	counts := map[sparedHost]int{}
	var hosts []sparedHost
	for _, group := range groups {
		for i := range group {
			hosts = group[i].sparedHosts(hosts[:0])
			for _, host := range hosts {
				counts[host]++
			}
		}
	}
	share := fair.Share(slices.Collect(maps.Values(counts)), room)
	return func(host sparedHost) bool { return counts[host] <= share }
}
