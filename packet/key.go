package packet

import (
	"bytes"
	"cmp"
	"fmt"
	"net/netip"
	"slices"
)

// Addr is an IPv6 address, or an IPv4 address in its mapped form.
type Addr [16]byte

// IP returns the address, as IPv4 where it is one.
func (a Addr) IP() netip.Addr { return netip.AddrFrom16(a).Unmap() }

// Key names a flow: one direction of one conversation.
type Key struct {
	Src, Dst         Addr
	SrcPort, DstPort uint16
	Proto            uint8
}

// Compare orders keys by source, destination, protocol and ports.
func (k Key) Compare(other Key) int {
	if k.Src != other.Src {
		return bytes.Compare(k.Src[:], other.Src[:])
	}
	return cmp.Or(
		bytes.Compare(k.Dst[:], other.Dst[:]),
		cmp.Compare(k.Proto, other.Proto),
		cmp.Compare(k.SrcPort, other.SrcPort), cmp.Compare(k.DstPort, other.DstPort))
}

func (k Key) String() string {
	return fmt.Sprintf("%v > %v proto %d",
		netip.AddrPortFrom(k.Src.IP(), k.SrcPort), netip.AddrPortFrom(k.Dst.IP(), k.DstPort), k.Proto)
}

// KeyKind says which fields of a Key tell flows apart.
type KeyKind uint8

// The kinds of key. Their values are part of the Report format.
const (
	FiveTuple KeyKind = iota
	Source
	Destination
	Pair
)

var keyKindNames = []string{FiveTuple: "flow", Source: "src", Destination: "dst", Pair: "pair"}

// ParseKeyKind is the inverse of [KeyKind.String].
func ParseKeyKind(name string) (KeyKind, error) {
	i := slices.Index(keyKindNames, name)
	if i < 0 {
		return 0, fmt.Errorf("unknown key %q: use flow, src, dst or pair", name)
	}
	return KeyKind(i), nil
}

func (k KeyKind) String() string {
	if int(k) >= len(keyKindNames) {
		return fmt.Sprintf("key(%d)", k)
	}
	return keyKindNames[k]
}

// Narrow zeroes the fields of key that this kind leaves out.
func (k KeyKind) Narrow(key Key) Key {
	switch k {
	case Source:
		return Key{Src: key.Src}
	case Destination:
		return Key{Dst: key.Dst}
	case Pair:
		return Key{Src: key.Src, Dst: key.Dst}
	default:
		return key
	}
}
