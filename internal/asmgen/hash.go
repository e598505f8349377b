package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"

	"github.com/sketchtap/sketchtap/internal/rng"
)

// The order of packet.hashKeys' fields, after its eight word keys.
const (
	keyFlow = 8 + iota
	keyPair
	keyIdentity
	maskSrc
	maskDst
	maskTransport
	keyCount
)

// lanes writes 64-bit vector arithmetic for one register width.
type lanes struct {
	wide bool // AVX-512 rather than AVX2
}

func (l lanes) vector() reg.VecVirtual {
	if l.wide {
		return ZMM()
	}
	return YMM()
}

func (l lanes) bytes() int {
	if l.wide {
		return 64
	}
	return 32
}

// keep makes a broadcast value available to the loop. AVX2 has too few registers, so it
// goes to the stack there.
func (l lanes) keep(from Op) Op {
	v := l.vector()
	VPBROADCASTQ(from, v)
	if l.wide {
		return v
	}
	slot := AllocLocal(l.bytes())
	VMOVDQU(v, slot)
	return slot
}

func (l lanes) constant(value uint64) Op {
	general, vector := GP64(), XMM()
	MOVQ(U64(value), general)
	VMOVQ(general, vector)
	return l.keep(vector)
}

func (l lanes) move(from, to Op) {
	if l.wide {
		VMOVDQU64(from, to)
	} else {
		VMOVDQU(from, to)
	}
}

func (l lanes) and(mask Op, x reg.VecVirtual) reg.VecVirtual {
	out := l.vector()
	if l.wide {
		VPANDQ(mask, x, out)
	} else {
		VPAND(mask, x, out)
	}
	return out
}

func (l lanes) sum(first reg.VecVirtual, rest ...Op) reg.VecVirtual {
	for _, term := range rest {
		out := l.vector()
		VPADDQ(term, first, out)
		first = out
	}
	return first
}

// swapHalves is a shuffle, which leaves the shift ports to the mixer.
func (l lanes) swapHalves(x reg.VecVirtual) reg.VecVirtual {
	out := l.vector()
	VPSHUFD(U8(0xB1), x, out)
	return out
}

func (l lanes) xorShift(x reg.VecVirtual, by uint8) {
	shifted := l.vector()
	VPSRLQ(U8(by), x, shifted)
	if l.wide {
		VPXORQ(shifted, x, x)
	} else {
		VPXOR(shifted, x, x)
	}
}

// multiplier returns code that multiplies by factor. AVX2 builds that from 32-bit products.
func (l lanes) multiplier(factor uint64) func(x reg.VecVirtual) {
	low := l.constant(factor)
	if l.wide {
		return func(x reg.VecVirtual) { VPMULLQ(low, x, x) }
	}
	high := l.constant(factor >> 32)
	return func(x reg.VecVirtual) {
		highLow, lowHigh := l.swapHalves(x), l.vector()
		VPMULUDQ(low, highLow, highLow)
		VPMULUDQ(high, x, lowHigh)
		VPMULUDQ(low, x, x)
		VPADDQ(lowHigh, highLow, highLow)
		VPSLLQ(U8(32), highLow, highLow)
		VPADDQ(highLow, x, x)
	}
}

func hashKernels() {
	hashKernel("hashAVX512", lanes{wide: true})
	hashKernel("hashAVX2", lanes{})
}

// hashKernel is packet.hashPortable, a vector of rows at a time.
func hashKernel(name string, l lanes) {
	TEXT(name, 0, "func(keys, words, flow, pair, identity *byte, count int)")
	keysAt := Load(Param("keys"), GP64())
	var keys [keyCount]Op
	for i := range keys {
		keys[i] = l.keep(Mem{Base: keysAt, Disp: 8 * i})
	}
	timesA, timesB := l.multiplier(rng.MixA), l.multiplier(rng.MixB)

	count, row := Load(Param("count"), GP64()), GP64()
	column := func(param string) Mem { return Mem{Base: Load(Param(param), GP64()), Index: row, Scale: 8} }
	words := column("words")
	outputs := []Mem{column("flow"), column("pair"), column("identity")}
	product := func(word int) reg.VecVirtual {
		x := l.vector()
		l.move(words.Offset(word*columnBytes), x)
		VPADDD(keys[word], x, x)
		VPMULUDQ(l.swapHalves(x), x, x)
		return x
	}

	XORQ(row, row)
	Label("rows")
	src := l.sum(product(0), product(1))
	dst := l.sum(product(2), product(3))
	ports := product(4)
	addresses := l.sum(src, dst)
	sums := []reg.VecVirtual{
		l.sum(l.and(keys[maskSrc], src), l.and(keys[maskDst], dst), l.and(keys[maskTransport], ports), keys[keyFlow]),
		l.sum(addresses, keys[keyPair]),
		l.sum(addresses, ports, product(5), product(6), product(7), keys[keyIdentity]),
	}
	// The three mixes are interleaved, so that one's multiply hides another's latency.
	for _, step := range []func(reg.VecVirtual){
		func(x reg.VecVirtual) { l.xorShift(x, 30) }, timesA,
		func(x reg.VecVirtual) { l.xorShift(x, 27) }, timesB,
		func(x reg.VecVirtual) { l.xorShift(x, 31) },
	} {
		for _, x := range sums {
			step(x)
		}
	}
	for i, x := range sums {
		l.move(x, outputs[i])
	}
	ADDQ(U8(uint8(l.bytes()/8)), row)
	CMPQ(row, count)
	JLT(LabelRef("rows"))
	VZEROUPPER()
	RET()
}
