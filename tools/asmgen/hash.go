package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"

	"github.com/sketchtap/sketchtap/internal/base/rng"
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

func hashKernels() {
	for _, d := range widths {
		hashKernel("hash"+d.name(), d.lanes)
	}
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
