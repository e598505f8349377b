// Package usage holds what each accounted host sent and received, in tables that add up. It does no I/O.
package usage

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/report"
)

// Step is the time that a percentile ranks. Steps are aligned to the clock, and an epoch belongs where it starts.
const Step = 5 * time.Minute

// StepOf is the start of the step that a time lies in. Both are Unix nanoseconds.
func StepOf(at int64) int64 { return at - at%int64(Step) }

// Table is the usage of an epoch, or of those in a step.
type Table struct {
	Start, End int64 // of its epochs, in Unix nanoseconds
	// Gapless is set for recordings and devices, whose time without a Report was idle and is not missing.
	Gapless bool
	// Unit is the packets that a sample stands for beyond itself. It is 0 unless hosts are known only from samples.
	Unit  float64
	Taps  []Tap
	Notes []string

	// Hosts has each packet once. It is by direction, and ordered by host.
	Hosts [2][]Row
	// byTap has each tap's own count, ordered by host and tap. It leaves out those that Hosts gives.
	byTap [2][]Row
	// packed stands in for those two in a table that was only opened.
	packed [2]packedRows
}

// Find is nil for a host that has no row.
func (t *Table) Find(d report.Direction, host Host) *Row {
	i, found := slices.BinarySearchFunc(t.Hosts[d], host, func(r Row, h Host) int { return r.Compare(h) })
	if !found {
		return nil
	}
	return &t.Hosts[d][i]
}

// Measured is when any tap was measuring.
func (t *Table) Measured() (times Times) {
	for _, tap := range t.Taps {
		times = times.Plus(tap.Measured)
	}
	return times
}

// Tap says what one tap accounted, and when.
type Tap struct {
	Name, Agent string
	List        report.AccountList
	Measured    Times
	Dropped     uint64 // frames that were lost before they could be measured
}

// Row is one host's traffic in one direction.
type Row struct {
	Host
	Tap uint32 // in Table.Taps: the one that saw most
	Amounts
}

// Amounts are packets, and their bytes on the wire.
type Amounts struct {
	Packets, Bytes record.Amount
}

// Exactly is for a count with no doubt.
func Exactly(c report.Count) Amounts {
	return Amounts{record.Amount{Value: float64(c.Packets)}, record.Amount{Value: float64(c.Bytes)}}
}

// Add is for amounts whose errors are independent.
func (a *Amounts) Add(other *Amounts) {
	a.Packets.Add(other.Packets)
	a.Bytes.Add(other.Bytes)
}

// AllowAllOf raises the upper bounds by traffic that may be a part of this.
func (a *Amounts) AllowAllOf(other *Amounts) {
	a.Packets.Above += roundedUp(other.Packets.Value) + other.Packets.Above
	a.Bytes.Above += roundedUp(other.Bytes.Value) + other.Bytes.Above
}

// MayRepeat is for the sum of two counts that may be of the same packets. It takes away the share of the smaller
// that is likely to be so, and has the bounds reach from the larger to the sum.
func (a *Amounts) MayRepeat(first, second *Amounts, likely float64) {
	repeat := func(sum *record.Amount, smaller float64) {
		sum.Value -= likely * smaller
		sum.Below += roundedUp((1 - likely) * smaller)
		sum.Above += roundedUp(likely * smaller)
	}
	repeat(&a.Packets, min(first.Packets.Value, second.Packets.Value))
	repeat(&a.Bytes, min(first.Bytes.Value, second.Bytes.Value))
}

// roundedUp keeps a bound true in 24 bits.
func roundedUp(value float64) float32 {
	const lastBit = 1.0 / (1 << 23)
	if float64(float32(value)) >= value {
		return float32(value)
	}
	return float32(value * (1 + lastBit))
}

// IsExact reports whether neither has any doubt.
func (a *Amounts) IsExact() bool {
	p, b := &a.Packets, &a.Bytes
	return p.Variance+p.Below+p.Above+b.Variance+b.Below+b.Above == 0
}

// Host is an address, an IPv6 host's prefix, or the rest of an accounted prefix.
type Host struct {
	high, low uint64
	bits      uint8 // of 128
	// Rest stands for the hosts of a prefix that found no room in an agent's table.
	Rest bool
}

const ipv4Bits = 96 // before a mapped IPv4 address

// HostOf takes a valid, masked prefix.
func HostOf(prefix netip.Prefix) Host {
	addr := prefix.Addr().As16()
	return Host{high: binary.BigEndian.Uint64(addr[:]), low: binary.BigEndian.Uint64(addr[8:]), bits: uint8(prefix.Bits() + 128 - prefix.Addr().BitLen())}
}

// RestOf is the row of an accounted prefix.
func RestOf(prefix netip.Prefix) Host {
	host := HostOf(prefix)
	host.Rest = true
	return host
}

// Prefix has the host's addresses.
func (h Host) Prefix() netip.Prefix {
	var bytes [16]byte
	binary.BigEndian.PutUint64(bytes[:], h.high)
	binary.BigEndian.PutUint64(bytes[8:], h.low)
	addr := netip.AddrFrom16(bytes)
	if addr.Is4In6() {
		return netip.PrefixFrom(addr.Unmap(), int(h.bits)-ipv4Bits)
	}
	return netip.PrefixFrom(addr, int(h.bits))
}

// Is is ==, without a copy of either.
func (h *Host) Is(other *Host) bool {
	return h.low == other.low && h.high == other.high && h.bits == other.bits && h.Rest == other.Rest
}

// Compare puts the rest of a prefix just before its hosts.
func (h Host) Compare(other Host) int {
	switch {
	case h.high != other.high:
		return cmp.Compare(h.high, other.high)
	case h.low != other.low:
		return cmp.Compare(h.low, other.low)
	case h.Rest && !other.Rest:
		return -1
	case other.Rest && !h.Rest:
		return 1
	}
	return cmp.Compare(h.bits, other.bits)
}

// Set is the usage of a range, which may be too much to hold at once.
type Set struct {
	// First and Last are the starts of the steps that it may have. Last is below First if it has none.
	First, Last int64
	// Due is the time up to which a tap should have reported. It is 0 for recordings.
	Due int64
	// Idle says that a step which gapless taps lack had no traffic, as in a recording. Otherwise it is missing.
	Idle bool
	// Read visits each step's table in order, and may be called many times. visit may keep a table, and takes its rows from [Table.ReadRows].
	Read  func(visit func(*Table) error) error
	Notes []string
}

// IsEmpty reports whether the set has no step.
func (s *Set) IsEmpty() bool { return s.Read == nil || s.Last < s.First }
