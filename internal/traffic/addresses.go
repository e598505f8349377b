package traffic

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/sketchtap/sketchtap/packet"
)

// addressSet is the addresses of some prefixes, for binary search. Each family's ranges are in order and do not overlap.
type addressSet struct{ ipv4, ipv6 []addressRange }

type addressRange struct{ first, last uint128 }

type uint128 struct{ high, low uint64 }

func numberOf(addr *packet.Addr) uint128 {
	return uint128{binary.BigEndian.Uint64(addr[:]), binary.BigEndian.Uint64(addr[8:])}
}

func (a uint128) less(b uint128) bool { return a.high < b.high || a.high == b.high && a.low < b.low }

func rangeOf(prefix netip.Prefix) addressRange {
	addr := packet.Addr(prefix.Masked().Addr().As16())
	first := numberOf(&addr)
	hostBits := prefix.Addr().BitLen() - prefix.Bits()
	last := uint128{first.high | (1<<max(0, hostBits-64) - 1), first.low | (1<<hostBits - 1)}
	return addressRange{first, last}
}

func newAddressSet(prefixes []netip.Prefix) *addressSet {
	var ipv4, ipv6 []addressRange
	for _, prefix := range prefixes {
		if prefix.Addr().Is4() {
			ipv4 = append(ipv4, rangeOf(prefix))
		} else {
			ipv6 = append(ipv6, rangeOf(prefix))
		}
	}
	return &addressSet{joinOverlaps(ipv4), joinOverlaps(ipv6)}
}

func joinOverlaps(ranges []addressRange) (joined []addressRange) {
	slices.SortFunc(ranges, func(a, b addressRange) int {
		return cmp.Or(cmp.Compare(a.first.high, b.first.high), cmp.Compare(a.first.low, b.first.low))
	})
	for _, r := range ranges {
		previous := len(joined) - 1
		switch {
		case previous < 0 || joined[previous].last.less(r.first):
			joined = append(joined, r)
		case joined[previous].last.less(r.last):
			joined[previous].last = r.last
		}
	}
	return joined
}

func (s *addressSet) has(addr *packet.Addr) bool {
	const ipv4Mapped = 0xFFFF
	number := numberOf(addr)
	if number.high == 0 && number.low>>32 == ipv4Mapped {
		return anyOverlaps(s.ipv4, addressRange{number, number})
	}
	return anyOverlaps(s.ipv6, addressRange{number, number})
}

// anyOverlaps runs for each record, where a search without a call for each step is much quicker.
func anyOverlaps(ranges []addressRange, wanted addressRange) bool {
	low, high := 0, len(ranges)
	for low < high {
		middle := (low + high) / 2
		if ranges[middle].last.less(wanted.first) {
			low = middle + 1
		} else {
			high = middle
		}
	}
	return low < len(ranges) && !wanted.last.less(ranges[low].first)
}
