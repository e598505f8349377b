package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// The layout of packet.Burst.
const (
	capturedAt = maxBurst * 8
	wireAt     = capturedAt + maxBurst*4
	aheadAt    = wireAt + maxBurst*4 + 8
)

// The columns of packet.Batch.
const (
	srcHigh = iota
	srcLow
	dstHigh
	dstLow
	transport
	datagram
	bodyHead
	bodyTail
)

// The kernel looks at 64 bytes of each frame. Starting at byte 10 puts the IP header on a dword
// boundary, with or without a tag.
const (
	windowAt     = 10
	windowDwords = 16
)

// parser writes the AVX-512 kernel, for 16 frames at a time: it loads a window of each,
// transposes the windows so that a register holds one header field of every frame, and from
// there on has no branch that depends on a frame. Every load is masked to the captured bytes.
type parser struct {
	dwords
	burst, words, row, ahead reg.Register

	// ip[i] is dword i of the IP packet; typeField has the EtherType in its upper half.
	ip        [windowDwords - 2]Op
	typeField Op
	ipAt      Op // the IP header's offset in the frame
	captured  Op // bytes of the IP packet that the frame has
}

func parseKernels() {
	parser{dwords: dwords{lanes{wide: true}}}.write("parseAVX512")
	stagesKernel()

	TEXT("prefetchFrames", 0, "func(burst *byte, count int)")
	p := parser{burst: Load(Param("burst"), GP64()), row: GP64(), ahead: GP64()}
	count, frame := Load(Param("count"), GP64()), GP64()
	MOVQ(Mem{Base: p.burst, Disp: aheadAt}, p.ahead)
	XORQ(p.row, p.row)
	Label("next")
	MOVQ(p.pointer(0), frame)
	prefetch(frame, p.ahead)
	INCQ(p.row)
	CMPQ(p.row, count)
	JLT(LabelRef("next"))
	RET()
}

func (p parser) lengths(at int) Mem { return Mem{Base: p.burst, Disp: at, Index: p.row, Scale: 4} }
func (p parser) pointer(lane int) Mem {
	return Mem{Base: p.burst, Disp: 8 * lane, Index: p.row, Scale: 8}
}

func (p parser) column(word, half int) Mem {
	return Mem{Base: p.words, Disp: word*columnBytes + half*p.bytes(), Index: p.row, Scale: 8}
}

func (p parser) store(word int, low, high Op) {
	for half, value := range p.join(low, high) {
		p.move(value, p.column(word, half))
	}
}

func (p parser) write(name string) {
	TEXT(name, 0, "func(burst, words, parsed *byte, count int) (wireBytes uint64)")
	p.burst, p.words, p.row = Load(Param("burst"), GP64()), Load(Param("words"), GP64()), GP64()
	parsed, remaining := Load(Param("parsed"), GP64()), Load(Param("count"), GP64())
	wireBytes := AllocLocal(p.bytes())
	p.move(p.zero(), wireBytes)
	XORQ(p.row, p.row)
	p.ahead = GP64()
	MOVQ(Mem{Base: p.burst, Disp: aheadAt}, p.ahead)

	Label("frames")
	TESTQ(p.ahead, p.ahead)
	JZ(LabelRef("prefetched"))
	for lane := range p.count() {
		frame := GP64()
		MOVQ(p.pointer(lane), frame)
		prefetch(frame, p.ahead)
	}
	Label("prefetched")
	broadcast := p.vector()
	VMOVQ(remaining, broadcast.AsX())
	VPBROADCASTD(broadcast.AsX(), broadcast)
	present := p.above(broadcast, table(func(lane int) uint32 { return uint32(lane) }))
	wire := p.only(present, p.lengths(wireAt))
	evenLanes := p.bitAnd(wire, table(func(lane int) uint32 { return uint32(lane%2) - 1 }))
	p.move(p.sum(evenLanes, p.apply(VPSRLQ, wire, U8(32)), wireBytes), wireBytes)

	p.loadWindows(p.apply(VPMINUD, p.only(present, p.lengths(capturedAt)), splat(1<<20)))
	common := p.parseHeaders()
	MOVW(common.As16(), Mem{Base: parsed})
	ADDQ(U8(uint8(p.count()/8)), parsed)
	ADDQ(U8(uint8(p.count())), p.row)
	SUBQ(U8(uint8(p.count())), remaining)
	JGT(LabelRef("frames"))

	total := GP64()
	XORQ(total, total)
	for offset := 0; offset < p.bytes(); offset += 8 {
		ADDQ(wireBytes.Offset(offset), total)
	}
	Store(total, ReturnIndex(0))
	VZEROUPPER()
	RET()
}

// loadWindows fills in the parser's view of the IP packets.
func (p *parser) loadWindows(captured reg.VecVirtual) {
	window := p.loadBytes(p.most(p.sub(captured, splat(windowAt)), splat(0)))

	// One MPLS label is as long as a tag. What follows is taken for IPv4 unless it may be a
	// pseudowire, as packet.mayStartEtherType tells.
	outerType := p.right(window[0], 16)
	labelled := p.equal(p.bitOr(outerType, p.bitAnd(window[1], splat(1<<16))), splat(1<<16|0x4788))
	twelfth := p.bitAnd(window[5], splat(0xFF))
	labelled = p.butNot(labelled, p.equal(p.bitAnd(twelfth, splat(0x7F)), splat(0x08)))
	labelled = p.butNot(p.butNot(labelled, p.equal(twelfth, splat(0x81))), p.equal(twelfth, splat(0x86)))
	tagged := p.anyOf(p.equal(outerType, splat(0x0081)), labelled)
	p.typeField = p.choose(labelled, splat(0x0008<<16), p.choose(tagged, window[1], window[0]))
	for i := range p.ip {
		p.ip[i] = p.choose(tagged, window[i+2], window[i+1])
	}
	p.ipAt = p.choose(tagged, splat(18), splat(14))
	p.captured = p.sub(captured, p.ipAt)
}

// prefetch is non-temporal, so that frames do not push the sketches out of the cache.
func prefetch(frame, ahead reg.Register) {
	PREFETCHNTA(Mem{Base: frame, Index: ahead, Scale: 1})
	PREFETCHNTA(Mem{Base: frame, Index: ahead, Scale: 1, Disp: 64})
}

// loadBytes masks each load byte by byte.
func (p *parser) loadBytes(lengths reg.VecVirtual) (columns []Op) {
	masks := AllocLocal(2 * p.bytes())
	for half := range 2 {
		mask := p.apply(VPSLLVQ, splat(^uint32(0)), p.widen(lengths, half))
		VPTERNLOGQ(U8(0x55), mask, mask, mask) // not
		p.move(mask, masks.Offset(half*p.bytes()))
	}
	rows := make([]reg.VecVirtual, p.count())
	for lane := range rows {
		frame, mask := GP64(), K()
		MOVQ(p.pointer(lane), frame)
		KMOVQ(masks.Offset(8*lane), mask)
		rows[lane] = p.vector()
		VMOVDQU8_Z(Mem{Base: frame, Disp: windowAt}, mask, rows[lane])
	}
	for _, column := range p.transpose(rows) {
		columns = append(columns, column)
	}
	return columns
}

// parseHeaders stores every column, and returns a bit for each lane in which they are right.
func (p *parser) parseHeaders() reg.GPVirtual {
	ip := p.ip
	typeAndVersion := p.bitOr(p.right(p.typeField, 16), p.pickBytes(ip[0], [4]int{-1, -1, 0, -1}))
	v4 := p.both(p.equal(typeAndVersion, splat(0x450008)), p.equal(p.bitAnd(ip[1], splat(0xFF1F0000)), splat(0)))
	v6 := p.equal(p.bitAnd(typeAndVersion, splat(0xF0FFFF)), splat(0x60DD86))
	known := p.anyOf(v4, v6)

	p.store(srcHigh, p.only(v6, ip[2]), p.only(v6, ip[3]))
	p.store(srcLow, p.choose(v6, ip[4], splat(0xFFFF0000)), p.choose(v6, ip[5], ip[3]))
	p.store(dstHigh, p.only(v6, ip[6]), p.only(v6, ip[7]))
	p.store(dstLow, p.choose(v6, ip[8], splat(0xFFFF0000)), p.choose(v6, ip[9], ip[4]))
	lengthAndID := p.choose(v6, p.bitAnd(ip[1], splat(0xFFFF)), p.bitOr(p.right(ip[0], 16), p.left(ip[1], 16)))
	p.store(datagram, lengthAndID, p.zero())

	proto := p.choose(v6, p.pickBytes(ip[1], [4]int{2, -1, -1, -1}), p.pickBytes(ip[2], [4]int{1, -1, -1, -1}))
	p.store(transport, p.choose(v6, ip[10], ip[5]), proto)
	tcp := p.equal(proto, splat(6))
	known = p.both(known, p.anyOf(tcp, p.equal(proto, splat(17))))

	// From here on, offsets count from the transport header.
	start := p.choose(v6, splat(40), splat(20))
	end := p.add(p.pickBytes(lengthAndID, [4]int{1, 0, -1, -1}), p.only(v6, splat(40)))
	end = p.sub(p.least(end, p.captured), start)
	known = p.both(known, p.above(end, p.choose(tcp, splat(19), splat(7))))

	second, third, fourth := p.choose(v6, ip[11], ip[6]), p.choose(v6, ip[12], ip[7]), p.choose(v6, ip[13], ip[8])
	tailAt := p.choose(tcp, p.most(p.bitAnd(p.right(fourth, 2), splat(0x3C)), splat(20)), splat(16))
	p.storeUpTo(bodyHead, p.choose(tcp, second, third), p.choose(tcp, third, fourth), p.sub(end, splat(8)))

	// Behind a plain IPv4 header and at most 20 bytes more, the tail is in the window.
	tailLength := p.sub(end, tailAt)
	far := p.anyOf(v6, p.above(tailAt, splat(20)))
	p.storeUpTo(bodyTail, p.choose(tcp, ip[10], ip[9]), p.choose(tcp, ip[11], ip[10]), p.choose(far, splat(0), tailLength))
	p.gatherTails(p.both(p.both(far, known), p.above(tailLength, splat(0))), p.add(start, p.ipAt), tailAt, end)
	return p.bits(known)
}

// storeUpTo stores a word with zeros from byte length on.
func (p *parser) storeUpTo(word int, low, high, length reg.VecVirtual) {
	cut := func(value, bits reg.VecVirtual) Op {
		return p.without(value, p.apply(VPSLLVD, splat(^uint32(0)), p.most(bits, splat(0))))
	}
	bits := p.left(length, 3)
	p.store(word, cut(low, bits), cut(high, p.sub(bits, splat(32))))
}

// gatherTails is packet.loadBefore for the lanes whose tail lies beyond the window.
func (p *parser) gatherTails(wanted predicate, transportAt, tailAt, end reg.VecVirtual) {
	lanesWanted := p.bits(wanted)
	TESTL(lanesWanted.As32(), lanesWanted.As32())
	JZ(LabelRef("gathered"))
	at := p.least(tailAt, p.sub(end, splat(8)))
	offsets, shifts := p.add(at, transportAt), p.left(p.sub(tailAt, at), 3)
	origin := GP64()
	XORQ(origin, origin)
	for half := range 2 {
		addresses := reg.Z0
		VPADDQ(p.pointer(half*p.count()/2), p.widen(offsets, half), addresses)
		tails, from := p.zero(), Mem{Base: origin, Index: addresses, Scale: 1}
		mask := K()
		KSHIFTRW(U8(uint8(8*half)), wanted, mask)
		VPGATHERQQ(from, mask, tails)
		p.move(p.bitOr(p.apply(VPSRLVQ, tails, p.widen(shifts, half)), p.column(bodyTail, half)), p.column(bodyTail, half))
	}
	Label("gathered")
}
