package main

import (
	"fmt"

	. "github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/ir"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// dwords writes 32-bit vector arithmetic for one register width. Each method returns a new
// register; a second operand may be in memory.
type dwords struct {
	lanes
}

var widths = []dwords{{lanes{wide: true}}, {lanes{wide: false}}}

// predicate has a truth value for each lane: a mask register in AVX-512, and a vector in AVX2.
type predicate = reg.Register

func (d dwords) count() int { return d.bytes() / 4 }

var tables = map[[16]uint32]Mem{}

// table puts one value for each lane into read-only data.
func table(value func(lane int) uint32) Mem {
	var values [16]uint32
	for lane := range values {
		values[lane] = value(lane)
	}
	if _, known := tables[values]; !known {
		tables[values] = GLOBL(fmt.Sprintf("table%d", len(tables)), RODATA|NOPTR)
		for pair := range len(values) / 2 {
			DATA(8*pair, U64(uint64(values[2*pair+1])<<32|uint64(values[2*pair])))
		}
	}
	return tables[values]
}

func splat(value uint32) Mem { return table(func(int) uint32 { return value }) }

func (d dwords) load(from Op) reg.VecVirtual {
	out := d.vector()
	d.move(from, out)
	return out
}

func (d dwords) zero() reg.VecVirtual {
	out := d.vector()
	d.either(VPXORD, VPXOR)(out, out, out)
	return out
}

// apply emits out = a op b.
func (d dwords) apply(op func(...Op), a, b Op) reg.VecVirtual {
	out := d.vector()
	if IsMem(a) {
		a = d.load(a)
	}
	op(b, a, out)
	return out
}

// either picks by width between two names of one operation.
func (d dwords) either(wide func(...Op), narrow func(b, a, out Op)) func(...Op) {
	if d.wide {
		return wide
	}
	return func(ops ...Op) { narrow(ops[0], ops[1], ops[2]) }
}

func (d dwords) add(a, b Op) reg.VecVirtual     { return d.apply(VPADDD, a, b) }
func (d dwords) sub(a, b Op) reg.VecVirtual     { return d.apply(VPSUBD, a, b) }
func (d dwords) least(a, b Op) reg.VecVirtual   { return d.apply(VPMINSD, a, b) }
func (d dwords) most(a, b Op) reg.VecVirtual    { return d.apply(VPMAXSD, a, b) }
func (d dwords) bitAnd(a, b Op) reg.VecVirtual  { return d.apply(d.either(VPANDD, VPAND), a, b) }
func (d dwords) bitOr(a, b Op) reg.VecVirtual   { return d.apply(d.either(VPORD, VPOR), a, b) }
func (d dwords) without(a, b Op) reg.VecVirtual { return d.apply(d.either(VPANDND, VPANDN), b, a) }

func (d dwords) right(a Op, by uint8) reg.VecVirtual { return d.apply(VPSRLD, a, U8(by)) }
func (d dwords) left(a Op, by uint8) reg.VecVirtual  { return d.apply(VPSLLD, a, U8(by)) }

// pickBytes builds each lane from its own bytes, lowest first; -1 gives a zero.
func (d dwords) pickBytes(a Op, from [4]int) reg.VecVirtual {
	return d.apply(VPSHUFB, a, table(func(lane int) (control uint32) {
		for i, source := range from {
			if source < 0 {
				control |= 0x80 << (8 * i)
			} else {
				control |= uint32(lane%4*4+source) << (8 * i)
			}
		}
		return control
	}))
}

func (d dwords) predicate() predicate {
	if d.wide {
		return K()
	}
	return YMM()
}

func (d dwords) compare(op func(...Op), a, b Op) predicate {
	out := d.predicate()
	if IsMem(a) {
		a = d.load(a)
	}
	op(b, a, out)
	return out
}

func (d dwords) equal(a, b Op) predicate { return d.compare(VPCMPEQD, a, b) }

// above compares signed numbers.
func (d dwords) above(a, b Op) predicate { return d.compare(VPCMPGTD, a, b) }

func (d dwords) combine(wide, narrow func(a, b, out Op), a, b predicate) predicate {
	out := d.predicate()
	if d.wide {
		wide(a, b, out)
	} else {
		narrow(a, b, out)
	}
	return out
}

func (d dwords) both(a, b predicate) predicate   { return d.combine(KANDW, VPAND, a, b) }
func (d dwords) anyOf(a, b predicate) predicate  { return d.combine(KORW, VPOR, a, b) }
func (d dwords) butNot(a, b predicate) predicate { return d.combine(KANDNW, VPANDN, a, b) }

// choose gives yes where p holds, and no elsewhere.
func (d dwords) choose(p predicate, yes, no Op) reg.VecVirtual {
	out := d.vector()
	if IsMem(no) {
		no = d.load(no)
	}
	if d.wide {
		// avo's own VPBLENDMD takes the output for an input too, and runs out of registers.
		Instruction(&ir.Instruction{
			Opcode: "VPBLENDMD", Operands: []Op{yes, no, p, out}, Inputs: []Op{yes, no, p}, Outputs: []Op{out}, ISA: []string{"AVX512F"},
		})
	} else {
		VPBLENDVB(p, yes, no, out)
	}
	return out
}

// only gives a where p holds, and zero elsewhere.
func (d dwords) only(p predicate, a Op) reg.VecVirtual {
	if !d.wide {
		return d.bitAnd(p, a)
	}
	out := d.vector()
	VMOVDQU32_Z(a, p, out)
	return out
}

// bits gives a bit for each lane.
func (d dwords) bits(p predicate) reg.GPVirtual {
	out := GP64()
	if d.wide {
		KMOVW(p, out.As32())
	} else {
		VMOVMSKPS(p, out.As32())
	}
	return out
}

// join, in AVX-512, makes 64-bit lanes of a low and a high half: first those of the lower lanes, then the rest.
func (d dwords) join(low, high Op) (halves [2]reg.VecVirtual) {
	if IsMem(low) {
		low = d.load(low)
	}
	for half := range halves {
		halves[half] = d.load(table(func(lane int) uint32 { return uint32(8*half + lane/2 + lane%2*16) }))
		VPERMI2D(high, low, halves[half])
	}
	return halves
}

// widen, in AVX-512, extends the lower or the upper half of the lanes to 64 bits, keeping their sign.
func (d dwords) widen(a reg.VecVirtual, half int) reg.VecVirtual {
	out := d.vector()
	if half == 0 {
		VPMOVSXDQ(a.AsY(), out)
	} else {
		VEXTRACTI64X4(U8(1), a, out.AsY())
		VPMOVSXDQ(out.AsY(), out)
	}
	return out
}

// transpose turns 16 rows of AVX-512 into columns, or four of AVX2 within each half.
func (d dwords) transpose(rows []reg.VecVirtual) []reg.VecVirtual {
	// Each round pairs the rows that lie step apart.
	round := func(step int, lower, upper func(...Op)) {
		for i := range rows {
			if i&step == 0 {
				a, b := rows[i], rows[i+step]
				rows[i], rows[i+step] = d.apply(lower, a, b), d.apply(upper, a, b)
			}
		}
	}
	blocks := func(control uint8) func(...Op) {
		return func(ops ...Op) { VSHUFI32X4(U8(control), ops[0], ops[1], ops[2]) }
	}
	round(1, VPUNPCKLDQ, VPUNPCKHDQ)
	round(2, VPUNPCKLQDQ, VPUNPCKHQDQ)
	if d.wide {
		round(4, blocks(0x88), blocks(0xDD))
		round(8, blocks(0x88), blocks(0xDD))
	}
	for i := 0; i < len(rows); i += 4 { // the first two rounds leave each four as 0, 2, 1, 3
		rows[i+1], rows[i+2] = rows[i+2], rows[i+1]
	}
	return rows
}
