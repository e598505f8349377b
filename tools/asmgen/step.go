package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// stepKernels writes sketchflow's stepFullPortable in half the instructions: the compiler runs
// out of registers there. It needs nothing beyond plain amd64.
func stepKernels() {
	TEXT("stepFullAMD64", 0, "func(hashes, rows *byte, count int, words, masks, positions *byte, scramble, shift, align, bits, random uint64) uint64")
	load := func(name string) reg.Register { return Load(Param(name), GP64()) }
	hashes, rows, count, words := load("hashes"), load("rows"), load("count"), load("words")
	masks, positions, random := load("masks"), load("positions"), load("random")
	inPlace := func(name string) Mem {
		argument, err := Param(name).Resolve()
		if err != nil {
			panic(err)
		}
		return argument.Addr
	}
	lcg := GLOBL("lcg", RODATA|NOPTR)
	DATA(0, U64(6364136223846793005))
	DATA(8, U64(1442695040888963407))
	firings, place, choice, pattern, word := GP64(), GP64(), GP64(), GP64(), GP32()
	XORQ(firings, firings)

	Label("next")
	IMULQ(lcg, random)
	ADDQ(lcg.Offset(8), random)
	MOVQ(Mem{Base: rows}, place)
	MOVQ(Mem{Base: hashes, Index: place, Scale: 8}, place)
	IMULQ(inPlace("scramble"), place)
	MOVQ(inPlace("shift"), reg.RCX)
	SHRQ(reg.CL, place)
	MOVQ(inPlace("align"), reg.RCX)
	ANDL(place.As32(), reg.ECX) // the vector
	SHRQ(U8(8), place)
	at := Mem{Base: words, Index: place, Scale: 4}
	MOVL(at, word)

	MOVQ(random, choice)
	SHRQ(U8(32), choice)
	IMULQ(inPlace("bits"), choice)
	SHRQ(U8(32), choice)
	MOVL(reg.ECX, pattern.As32())
	SHRL(U8(5), pattern.As32())
	LEAQ(Mem{Base: choice, Index: pattern, Scale: 8}, choice)
	LEAQ(Mem{Base: choice, Index: pattern, Scale: 8}, choice)
	MOVBLZX(Mem{Base: positions, Index: choice, Scale: 1}, choice.As32())
	ADDL(reg.ECX, choice.As32())
	BTSL(choice.As32(), word)

	mask, cleared := pattern.As32(), choice.As32()
	MOVL(Mem{Base: masks, Index: pattern, Scale: 4}, mask)
	ROLL(reg.CL, mask)
	MOVL(word, cleared)
	XORL(mask, cleared)
	ANDL(cleared, mask) // the vector's bits that are not set
	CMPL(mask, U8(1))
	CMOVLCS(cleared, word)
	MOVL(word, at)
	RCRQ(U8(1), firings)
	ADDQ(U8(8), rows)
	DECQ(count)
	JNZ(LabelRef("next"))
	Store(firings, ReturnIndex(0))
	RET()
}
