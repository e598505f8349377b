package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// mappedPrefix is the lower half of the second word of an IPv4 address.
const mappedPrefix = 0xFFFF0000

// locateKernels find the IPv4 addresses that lie in one run, among 64. They set the counters of those, and return a bit for each.
func locateKernels() {
	for _, d := range widths {
		TEXT("locateRun"+d.name(), 0, "func(high, low, hosts *byte, first, last, counter uint32) uint64")
		high, low, hosts := Load(Param("high"), GP64()), Load(Param("low"), GP64()), Load(Param("hosts"), GP64())
		first, last, counter, result := d.broadcast("first"), d.broadcast("last"), d.broadcast("counter"), GP64()
		XORQ(result, result)
		for row := 0; row < siftHashes; row += d.count() {
			highs, lows, found := Mem{Base: high, Disp: 8 * row}, Mem{Base: low, Disp: 8 * row}, Mem{Base: hosts, Disp: 4 * row}
			front := d.bitOr(d.halves(highs, 0), d.halves(highs, 1))
			isIPv4 := d.both(d.equal(front, d.zero()), d.equal(d.halves(lows, 0), splat(mappedPrefix)))
			offset := d.sub(d.pickBytes(d.halves(lows, 1), [4]int{3, 2, 1, 0}), first)
			within := d.both(isIPv4, d.equal(d.apply(VPMINUD, offset, last), offset))
			d.move(d.choose(within, d.add(offset, counter), found), found)
			bits := d.bits(within)
			SHLQ(U8(uint8(row)), bits)
			ORQ(bits, result)
		}
		Store(result, ReturnIndex(0))
		VZEROUPPER()
		RET()
	}
}

// halves loads the lower (0) or the upper (1) half of a 64-bit word for each lane.
func (d dwords) halves(words Mem, half int) reg.VecVirtual {
	front, back, out := d.load(words), d.load(words.Offset(d.bytes())), d.vector()
	if d.wide {
		d.move(table(func(lane int) uint32 { return uint32(2*lane + half) }), out)
		VPERMI2D(back, front, out)
		return out
	}
	VSHUFPS(U8([]uint8{0x88, 0xDD}[half]), back, front, out)
	VPERMQ(U8(0xD8), out, out)
	return out
}
