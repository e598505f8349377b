package report

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"

	"github.com/sketchtap/sketchtap/packet"
)

// Limits on one tap's Accounts.
const (
	MaxAccounts       = 4096    // prefixes
	MaxAccountedHosts = 1 << 22 // in each direction
	MaxKeptFlows      = 1 << 20 // likewise
)

// Account is a prefix whose hosts are counted exactly.
type Account struct {
	Prefix netip.Prefix
	// HostBits is the prefix length of one host: 32 for IPv4, and usually 64 for IPv6.
	HostBits int
}

// AccountList is in order of address, and no two of its prefixes overlap.
type AccountList []Account

// NewAccountList joins prefixes that lie in one another. Where their hosts differ in length, the shorter wins.
func NewAccountList(accounts ...Account) (list AccountList) {
	sorted := slices.Clone(accounts)
	slices.SortFunc(sorted, func(a, b Account) int { return a.Prefix.Compare(b.Prefix) })
	for _, account := range sorted {
		last := len(list) - 1
		if last >= 0 && list[last].Prefix.Overlaps(account.Prefix) {
			list[last].HostBits = min(list[last].HostBits, account.HostBits)
		} else {
			list = append(list, account)
		}
	}
	return list
}

var mappedIPv4 = netip.MustParsePrefix("::ffff:0:0/96")

// Check says why a list cannot be used, if it cannot.
func (list AccountList) Check() error {
	if len(list) > MaxAccounts {
		return fmt.Errorf("%d prefixes are above the limit of %d", len(list), MaxAccounts)
	}
	for i, account := range list {
		prefix := account.Prefix
		switch {
		case !prefix.IsValid() || prefix != prefix.Masked() || prefix.Addr().Is4In6():
			return fmt.Errorf("%v is not a prefix", prefix)
		case prefix.Overlaps(mappedIPv4):
			return fmt.Errorf("%v takes in the mapped IPv4 addresses; for all of IPv6 give 2000::/3", prefix)
		case account.HostBits < prefix.Bits() || account.HostBits > prefix.Addr().BitLen():
			return fmt.Errorf("%v cannot have hosts of /%d", prefix, account.HostBits)
		case prefix.Addr().Is4() && account.HostBits != 32:
			return fmt.Errorf("%v cannot have hosts of /%d: an IPv4 host is one address", prefix, account.HostBits)
		case i > 0 && (list[i-1].Prefix.Compare(prefix) >= 0 || list[i-1].Prefix.Overlaps(prefix)):
			return fmt.Errorf("%v and %v overlap, or are out of order", list[i-1].Prefix, prefix)
		}
	}
	return nil
}

// Prefixes leaves out the lengths of the hosts.
func (list AccountList) Prefixes() (prefixes []netip.Prefix) {
	for _, account := range list {
		prefixes = append(prefixes, account.Prefix)
	}
	return prefixes
}

// Find returns the index of the account that has an address, or -1.
func (list AccountList) Find(addr netip.Addr) int {
	low, high := 0, len(list)
	for low < high {
		middle := (low + high) / 2
		if addr.Less(list[middle].Prefix.Addr()) {
			high = middle
		} else {
			low = middle + 1
		}
	}
	if low == 0 || !list[low-1].Prefix.Contains(addr) {
		return -1
	}
	return low - 1
}

// Host is the host that an address belongs to. It is not valid if no account has the address.
func (list AccountList) Host(addr netip.Addr) netip.Prefix {
	i := list.Find(addr)
	if i < 0 {
		return netip.Prefix{}
	}
	return netip.PrefixFrom(addr, list[i].HostBits).Masked()
}

// Direction is that of a packet, as an accounted host sees it.
type Direction uint8

// The directions.
const (
	In Direction = iota
	Out
)

// Own is the accounted host's end of a flow.
func (d Direction) Own(key *packet.Key) *packet.Addr {
	if d == In {
		return &key.Dst
	}
	return &key.Src
}

// Accounts are one epoch's exact counts of a tap's accounted hosts. They are shared, and never changed.
type Accounts struct {
	List    AccountList
	Ledgers [2]Ledger // by Direction
	// Pauses begin and end between the Reports that were appended, as when the agent restarted. They are in
	// Unix microseconds, and are not encoded.
	Pauses [][2]int64
}

// Ledger is the accounted hosts' traffic in one direction.
type Ledger struct {
	Hosts []HostCount // ordered by address
	// Rest has, for each account, the traffic of the hosts that found no room in Hosts.
	Rest  []Count
	Flows []KeptFlow // ordered by key
}

// Count is an exact number of frames, and their bytes on the wire.
type Count struct {
	Packets, Bytes uint64
}

// Add adds other's counts to c.
func (c *Count) Add(other Count) {
	c.Packets += other.Packets
	c.Bytes += other.Bytes
}

// NoFlows is a Level that no flow reaches.
const NoFlows = 33

// HostCount is all of one host's traffic in one direction.
type HostCount struct {
	Addr packet.Addr // the first of its addresses
	Count
	// Level says which of its flows are kept: those of this Level or more, which are one in 2^Level.
	Level uint8
}

// KeptFlow has been counted from its first packet to its last.
type KeptFlow struct {
	Key packet.Key
	// Level follows from the flow's hash, and so is the same at every tap.
	Level uint8
	Count
	Mark uint32 // that of its first packet
}

// Sort puts the hosts and the flows in the order that merging and encoding need.
func (l *Ledger) Sort() {
	slices.SortFunc(l.Hosts, compareHosts)
	slices.SortFunc(l.Flows, compareKept)
}

func compareHosts(a, b HostCount) int { return bytes.Compare(a.Addr[:], b.Addr[:]) }

func compareKept(a, b KeptFlow) int { return a.Key.Compare(b.Key) }
