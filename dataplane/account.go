package dataplane

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"slices"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/internal/base/simd"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// Accounting has a Meter count some hosts exactly, and give each a fair share of a sample of flows.
type Accounting struct {
	List report.AccountList // none turns it off
	// Flows is the size of each direction's sample. Hosts is the room in each direction for the hosts
	// of IPv6 prefixes, and of IPv4 prefixes beyond [DirectHosts]. Zero means the default.
	Flows, Hosts int
}

// DirectHosts is how many IPv4 addresses get counters of their own, whether they are in use or not.
const DirectHosts = 1 << 21

// The defaults of an Accounting.
const (
	DefaultAccountFlows = 1 << 16
	DefaultAccountHosts = 1 << 17
)

// Accounts are the prefixes that are accounted.
func (o Options) Accounts() report.AccountList { return o.accounting().List }

// accounting has the defaults filled in.
func (o Options) accounting() (a Accounting) {
	if o.Accounting != nil {
		a = *o.Accounting
	}
	a.Flows = cmp.Or(a.Flows, DefaultAccountFlows)
	a.Hosts = cmp.Or(a.Hosts, DefaultAccountHosts)
	return a
}

func (a Accounting) check(key packet.KeyKind) error {
	const least, mostFlows, mostHosts = 64, report.MaxKeptFlows / 4, report.MaxAccountedHosts / 4
	switch {
	case len(a.List) == 0:
		return nil
	case key != packet.FiveTuple:
		return errors.New("--account needs --key flow")
	case a.Flows < least || a.Flows > mostFlows:
		return fmt.Errorf("--account-flows %d is not between %d and %d", a.Flows, least, mostFlows)
	case a.Hosts < least || a.Hosts > mostHosts:
		return fmt.Errorf("--account-hosts %d is not between %d and %d", a.Hosts, least, mostHosts)
	}
	return a.List.Check()
}

// hostMap finds the counters of an address. An IPv4 address leads to them by its bytes. Any other has a place in a hostTable.
type hostMap struct {
	// ipv4 has a bit for each /16 with an accounted address. Like pageOf, it goes by the bytes as they lie in a word.
	ipv4   sieve
	pageOf [1 << 16]uint16
	pages  [][256]uint32 // the first counter of each /24
	// blocks are the first addresses of the /24s that have counters, in order of their counters.
	blocks []uint32
	// runs, unless nil, have all the IPv4 addresses, and are few enough for vector code to try each.
	runs  []addressRun
	level simd.Level

	// ipv6 has a bit for a hash of the bits that even the shortest IPv6 prefix has.
	ipv6     sieve
	ipv6Mask uint64
	hasIPv6  bool
	ranges   []addressRange // of the accounts whose hosts are in the table, in order

	list report.AccountList
}

// The first counters of a /24 that are no host's. The spare ones take what is not accounted.
const spareBlock, inTable = 0, 1

type sieve [1 << 16 / 64]uint64

func (s *sieve) add(bit uint16)        { s[bit/64] |= 1 << (bit % 64) }
func (s *sieve) has(bit uint16) uint64 { return s[bit/64] >> (bit % 64) & 1 }

// address is an IPv6 address or a mapped IPv4 one, as a number.
type address struct{ high, low uint64 }

func addressOf(bytes packet.Addr) address {
	return address{binary.BigEndian.Uint64(bytes[:]), binary.BigEndian.Uint64(bytes[8:])}
}

func (a address) bytes() (bytes packet.Addr) {
	binary.BigEndian.PutUint64(bytes[:], a.high)
	binary.BigEndian.PutUint64(bytes[8:], a.low)
	return bytes
}

func (a address) and(mask address) address { return address{a.high & mask.high, a.low & mask.low} }

func (a address) less(b address) bool { return a.high < b.high || a.high == b.high && a.low < b.low }

// maskOf leaves out so many of an address's last bits.
func maskOf(hostBits int) address {
	const all = ^uint64(0)
	return address{all << max(0, hostBits-64), all << hostBits}
}

type addressRange struct {
	first, mask, hostMask address
	account               int
}

// addressRun is consecutive addresses with consecutive counters.
type addressRun struct {
	first, size, counter uint32
}

// maxRuns take about as long as the look-up by bytes.
const maxRuns = 8

func (m *hostMap) findRuns() (runs []addressRun) {
	for block := spareBlock + 1; block < len(m.blocks); block++ {
		last := len(runs) - 1
		if last >= 0 && runs[last].first+runs[last].size == m.blocks[block] {
			runs[last].size += 256
		} else {
			runs = append(runs, addressRun{m.blocks[block], 256, uint32(block) << 8})
		}
	}
	if len(runs) > maxRuns || slices.ContainsFunc(m.ranges, func(r addressRange) bool { return r.first.bytes().IP().Is4() }) {
		return nil
	}
	return append([]addressRun{}, runs...)
}

func newHostMap(list report.AccountList, level simd.Level) *hostMap {
	m := &hostMap{list: list, level: level, pages: make([][256]uint32, 1), blocks: []uint32{spareBlock: 0}, ipv6Mask: ^uint64(0)}
	smallestFirst := slices.Clone(list)
	slices.SortStableFunc(smallestFirst, func(a, b report.Account) int { return b.Prefix.Bits() - a.Prefix.Bits() })
	for _, account := range smallestFirst {
		if account.Prefix.Addr().Is4() {
			m.addIPv4(account)
		} else {
			m.ipv6Mask &= bits.ReverseBytes64(maskOf(128 - account.Prefix.Bits()).high)
			m.hasIPv6 = true
			m.addRange(account)
		}
	}
	slices.SortFunc(m.ranges, func(a, b addressRange) int {
		return cmp.Or(cmp.Compare(a.first.high, b.first.high), cmp.Compare(a.first.low, b.first.low))
	})
	for _, r := range m.ranges {
		m.ipv6.add(m.ipv6Bit(bits.ReverseBytes64(r.first.high)))
	}
	if level != simd.Portable {
		m.runs = m.findRuns()
	}
	return m
}

func (m *hostMap) ipv6Bit(high uint64) uint16 { return uint16(high & m.ipv6Mask * rng.Golden >> 48) }

func (m *hostMap) addRange(account report.Account) {
	addr := account.Prefix.Addr()
	m.ranges = append(m.ranges, addressRange{
		first: addressOf(addr.As16()), account: m.list.Find(addr),
		mask: maskOf(addr.BitLen() - account.Prefix.Bits()), hostMask: maskOf(addr.BitLen() - account.HostBits),
	})
}

func (m *hostMap) addIPv4(account report.Account) {
	first := binary.BigEndian.Uint32(account.Prefix.Addr().AsSlice()) &^ 255
	blocks := 1 << max(0, 24-account.Prefix.Bits())
	fits := len(m.blocks)-1+blocks <= DirectHosts/256
	if !fits {
		m.addRange(account)
	}
	shared := uint16(0) // the page of all /16s that lie wholly in the table
	for block := range uint32(blocks) {
		addr := first + block<<8
		sixteen := bits.ReverseBytes16(uint16(addr >> 16))
		if m.ipv4.has(sixteen) == 0 {
			m.ipv4.add(sixteen)
			if shared == 0 || fits {
				shared = uint16(len(m.pages))
				m.pages = append(m.pages, [256]uint32{})
			}
			m.pageOf[sixteen] = shared
		}
		counter := &m.pages[m.pageOf[sixteen]][uint8(addr>>8)]
		switch {
		case !fits:
			*counter = inTable
		case *counter == spareBlock:
			*counter = uint32(len(m.blocks)) << 8
			m.blocks = append(m.blocks, addr)
		}
	}
}

// direct is how many counters IPv4 addresses lead to.
func (m *hostMap) direct() int { return len(m.blocks) << 8 }

// addressAt is for a direct counter.
func (m *hostMap) addressAt(counter int) address {
	return address{low: 0xFFFF<<32 | uint64(m.blocks[counter>>8]) | uint64(counter&255)}
}

// rangeOf is nil for an address whose host is in no table.
func (m *hostMap) rangeOf(addr address) *addressRange {
	low, high := 0, len(m.ranges)
	for low < high {
		middle := (low + high) / 2
		if addr.less(m.ranges[middle].first) {
			high = middle
		} else {
			low = middle + 1
		}
	}
	if low == 0 || addr.and(m.ranges[low-1].mask) != m.ranges[low-1].first {
		return nil
	}
	return &m.ranges[low-1]
}
