package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// siftHashes is how many hashes a kernel takes: one for each bit of its result.
const siftHashes = 64

func siftKernels() {
	for _, d := range widths {
		suffix := d.name()
		TEXT("aboveBound"+suffix, 0, "func(hashes *byte, bound uint32) uint64")
		bound := d.broadcast("bound")
		d.eachVector(func(_, ranks func() reg.VecVirtual) predicate { return d.aboveUnsigned(ranks(), bound) })

		TEXT("aboveSlots"+suffix, 0, "func(hashes, ranks *byte, slotMask, slack uint32) uint64")
		held, slotMask, slack := Load(Param("ranks"), GP64()), d.broadcast("slotMask"), d.broadcast("slack")
		d.eachVector(func(slots, ranks func() reg.VecVirtual) predicate {
			return d.aboveUnsigned(d.add(ranks(), slack), d.gather(held, d.bitAnd(slots(), slotMask)))
		})
	}
}

func (d dwords) broadcast(param string) reg.VecVirtual {
	out := d.vector()
	VMOVD(Load(Param(param), GP32()), out.AsX())
	VPBROADCASTD(out.AsX(), out)
	return out
}

// eachVector ends a kernel with a bit for each hash. The test gets the hashes' two halves.
func (d dwords) eachVector(test func(low, high func() reg.VecVirtual) predicate) {
	hashes, result := Load(Param("hashes"), GP64()), GP64()
	XORQ(result, result)
	for first := 0; first < siftHashes; first += d.count() {
		at := Mem{Base: hashes, Disp: 8 * first}
		front, back := d.load(at), d.load(at.Offset(d.bytes()))
		half := func(which int) func() reg.VecVirtual {
			return func() reg.VecVirtual {
				if d.wide {
					out := d.load(table(func(lane int) uint32 { return uint32(2*lane + which) }))
					VPERMI2D(back, front, out)
					return out
				}
				out := d.vector()
				VSHUFPS(U8([]uint8{0x88, 0xDD}[which]), back, front, out)
				VPERMQ(U8(0xD8), out, out)
				return out
			}
		}
		bits := d.bits(test(half(0), half(1)))
		SHLQ(U8(uint8(first)), bits)
		ORQ(bits, result)
	}
	Store(result, ReturnIndex(0))
	VZEROUPPER()
	RET()
}

func (d dwords) aboveUnsigned(a, b reg.VecVirtual) predicate {
	if d.wide {
		const notLessOrEqual = 6
		return d.compare(func(ops ...Op) { VPCMPUD(U8(notLessOrEqual), ops[0], ops[1], ops[2]) }, a, b)
	}
	return d.above(d.add(a, splat(1<<31)), d.add(b, splat(1<<31)))
}

func (d dwords) gather(base reg.Register, indexes reg.VecVirtual) reg.VecVirtual {
	out, from := d.zero(), Mem{Base: base, Index: indexes, Scale: 4}
	if d.wide {
		all := K()
		KXNORW(reg.K0, reg.K0, all)
		VPGATHERDD(from, all, out)
	} else {
		VPGATHERDD(d.load(splat(^uint32(0))), from, out)
	}
	return out
}
