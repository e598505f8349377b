package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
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

func (l lanes) name() string {
	if l.wide {
		return "AVX512"
	}
	return "AVX2"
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
