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
		d.eachVector(func(ranks reg.VecVirtual) predicate { return d.aboveUnsigned(ranks, bound) })
	}
	compareWithSlots("aboveSlots", false)
	compareWithSlots("belowSlots", true)
	prefetchItems()
}

// compareWithSlots is scalar, because a gather takes several times as long as these five
// operations on AMD, and on Intel since the microcode against Downfall.
func compareWithSlots(name string, below bool) {
	TEXT(name, 0, "func(hashes, ranks *byte, slotMask uint32) uint64")
	hashes, ranks, slotMask := Load(Param("hashes"), GP64()), Load(Param("ranks"), GP64()), Load(Param("slotMask"), GP32())
	halves := []reg.GPVirtual{GP64(), GP64()} // two chains of carries
	for _, half := range halves {
		XORQ(half, half)
	}
	for i := siftHashes/2 - 1; i >= 0; i-- {
		for h, half := range halves {
			hash, slot, rank := Mem{Base: hashes, Disp: 8 * (h*siftHashes/2 + i)}, GP64(), GP32()
			MOVL(hash, slot.As32())
			ANDL(slotMask, slot.As32())
			MOVL(hash.Offset(4), rank)
			if held := (Mem{Base: ranks, Index: slot, Scale: 4}); below {
				CMPL(rank, held)
			} else {
				CMPL(held, rank)
			}
			ADCQ(half, half)
		}
	}
	SHLQ(U8(siftHashes/2), halves[1])
	ORQ(halves[1], halves[0])
	Store(halves[0], ReturnIndex(0))
	RET()
}

// prefetchItems asks for the items of the chosen hashes, of which there must be one.
func prefetchItems() {
	TEXT("prefetchItems", 0, "func(hashes *byte, chosen uint64, items *byte, size uintptr, slotMask uint32)")
	hashes, chosen, items := Load(Param("hashes"), GP64()), Load(Param("chosen"), GP64()), Load(Param("items"), GP64())
	size, slotMask, slot, rest := Load(Param("size"), GP64()), Load(Param("slotMask"), GP32()), GP64(), GP64()
	Label("next")
	TZCNTQ(chosen, rest) // which runs as the slower BSF where there is no BMI
	MOVL(Mem{Base: hashes, Index: rest, Scale: 8}, slot.As32())
	ANDL(slotMask, slot.As32())
	IMULQ(size, slot)
	ADDQ(items, slot)
	PREFETCHT0(Mem{Base: slot})
	PREFETCHT0(Mem{Base: slot, Index: size, Scale: 1, Disp: -1})
	LEAQ(Mem{Base: chosen, Disp: -1}, rest)
	ANDQ(rest, chosen)
	JNZ(LabelRef("next"))
	RET()
}

func prefetchKernel() {
	TEXT("lines", 0, "func(from *byte, size uintptr)")
	from, size := Load(Param("from"), GP64()), Load(Param("size"), GP64())
	Label("line")
	PREFETCHT1(Mem{Base: from})
	ADDQ(U8(64), from)
	SUBQ(U8(64), size)
	JGT(LabelRef("line"))
	RET()

	prefetchByIndex()

	TEXT("chosenFrames", 0, "func(frames *byte, chosen uint64)")
	frames, chosen, rest := Load(Param("frames"), GP64()), Load(Param("chosen"), GP64()), GP64()
	Label("next")
	TZCNTQ(chosen, rest)
	MOVQ(Mem{Base: frames, Index: rest, Scale: 8}, rest)
	PREFETCHT0(Mem{Base: rest})
	PREFETCHT0(Mem{Base: rest, Disp: 64})
	LEAQ(Mem{Base: chosen, Disp: -1}, rest)
	ANDQ(rest, chosen)
	JNZ(LabelRef("next"))
	RET()
}

func prefetchByIndex() {
	TEXT("chosenItems", 0, "func(items *byte, size uintptr, indexes *byte, chosen uint64)")
	items, size, indexes := Load(Param("items"), GP64()), Load(Param("size"), GP64()), Load(Param("indexes"), GP64())
	chosen, rest := Load(Param("chosen"), GP64()), GP64()
	Label("next")
	TZCNTQ(chosen, rest)
	MOVL(Mem{Base: indexes, Index: rest, Scale: 4}, rest.As32())
	IMULQ(size, rest)
	PREFETCHT0(Mem{Base: items, Index: rest, Scale: 1})
	LEAQ(Mem{Base: chosen, Disp: -1}, rest)
	ANDQ(rest, chosen)
	JNZ(LabelRef("next"))
	RET()
}

func (d dwords) broadcast(param string) reg.VecVirtual {
	out := d.vector()
	VMOVD(Load(Param(param), GP32()), out.AsX())
	VPBROADCASTD(out.AsX(), out)
	return out
}

// eachVector ends a kernel with a bit for each hash. The test gets their upper halves.
func (d dwords) eachVector(test func(ranks reg.VecVirtual) predicate) {
	hashes, result := Load(Param("hashes"), GP64()), GP64()
	XORQ(result, result)
	for first := 0; first < siftHashes; first += d.count() {
		bits := d.bits(test(d.halves(Mem{Base: hashes, Disp: 8 * first}, 1)))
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
