package sflow

import (
	"encoding/binary"
	"net/netip"
)

// xdr reads 32-bit words. Reading past the end gives zeros, and sets short.
type xdr struct {
	data  []byte
	short bool
}

func (x *xdr) word() uint32 {
	if len(x.data) < 4 {
		x.short = true
		return 0
	}
	value := binary.BigEndian.Uint32(x.data)
	x.data = x.data[4:]
	return value
}

// take passes over the padding too, which some devices leave off the last field.
func (x *xdr) take(length uint32) (taken []byte) {
	if uint64(length) > uint64(len(x.data)) {
		x.short, x.data = true, nil
		return nil
	}
	taken, x.data = x.data[:length], x.data[min(padded(int(length)), len(x.data)):]
	return taken
}

func (x *xdr) split(expanded bool, lowBits int) (high, low uint32) {
	if expanded {
		return x.word(), x.word()
	}
	word := x.word()
	return word >> lowBits, word & (1<<lowBits - 1)
}

func (x *xdr) hyper() uint64 { return uint64(x.word())<<32 | uint64(x.word()) }

func (x *xdr) skipWords(count uint32) { x.take(4 * min(count, 1<<20)) }

// address is the zero one for an unknown kind.
func (x *xdr) address() netip.Addr {
	var length uint32
	switch x.word() {
	case addressIPv4:
		length = 4
	case addressIPv6:
		length = 16
	}
	address, _ := netip.AddrFromSlice(x.take(length))
	return address.Unmap()
}
