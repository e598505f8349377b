package traffic

import (
	"cmp"
	"encoding/binary"
	"math/bits"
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

// borrow is 1 if a is less than b, and otherwise 0.
func (a uint128) borrow(b uint128) int {
	_, borrow := bits.Sub64(a.low, b.low, 0)
	_, borrow = bits.Sub64(a.high, b.high, borrow)
	return int(borrow)
}

func (a uint128) less(b uint128) bool { return a.borrow(b) == 1 }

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

// anyOverlaps runs for each record. Its search has no branch on the addresses, which the processor could not predict.
func anyOverlaps(ranges []addressRange, wanted addressRange) bool {
	if len(ranges) == 0 {
		return false
	}
	first := 0 // becomes the first range that does not end before the wanted one, or else the last of all
	for left := len(ranges); left > 1; left -= left / 2 {
		half := left / 2
		first += half & -ranges[first+half-1].last.borrow(wanted.first)
	}
	return !ranges[first].last.less(wanted.first) && !wanted.last.less(ranges[first].first)
}
