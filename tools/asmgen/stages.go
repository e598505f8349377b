package main

import (
	. "github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/ir"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// What one stage leaves for the next, for each group of eight frames: packet.landmarks.
// Names that share a place follow one another in time.
const (
	markFrames                = 0
	markType, markProto       = 64, 64
	markIP, markStart         = 96, 96
	markCaptured, markRoom    = 128, 128
	markRead, markShift       = 160, 192
	marksBytes, framesInGroup = 224, 8
)

// The sets of packet.verdicts.
const (
	parsedAt = iota * maxBurst / 8
	notIPAt
	malformedAt
)

// EtherTypes as they are read, little-endian, and states on the way to one.
const (
	typeIPv4, typeIPv6, typeARP = 0x0008, 0xDD86, 0x0608
	typeMPLS, typePPPoE         = 0x4788, 0x6488
	underLabels, withinPPPoE    = 1 << 16, 1 << 17
)

// laneOf gives a row's lane, and a lane's row. In this order two unpacks make columns, with no
// move between a register's halves.
var laneOf = [framesInGroup]int{0, 1, 4, 5, 2, 3, 6, 7}

// stages writes packet.parseScalar in AVX2. Each stage takes the whole burst through one header, and
// notes where the next begins, so that no load waits for the one before. Loads are plain ones, which lie
// within the frame: masked loads and gathers are slow on many processors.
type stages struct {
	dwords
	burst, words, verdicts, allMarks, count reg.Register
	row, group, marks                       reg.Register
}

func stagesKernel() {
	TEXT("parseInStages", 0, "func(burst, words, marks, verdicts *byte, count int) (wireBytes uint64)")
	load := func(name string) reg.Register { return Load(Param(name), GP64()) }
	s := stages{burst: load("burst"), words: load("words"), allMarks: load("marks"), verdicts: load("verdicts"), count: load("count"), row: GP64(), group: GP64(), marks: GP64()}

	ahead, wireBytes := GP64(), s.zero()
	MOVQ(Mem{Base: s.burst, Disp: aheadAt}, ahead)
	s.eachGroup("link", func() { s.link(s.gatherFrames(ahead, wireBytes)) })
	sum, total := XMM(), GP64()
	VEXTRACTI128(U8(1), wireBytes, sum)
	VPADDQ(wireBytes.AsX(), sum, sum)
	VPUNPCKHQDQ(sum, sum, wireBytes.AsX())
	VPADDQ(wireBytes.AsX(), sum, sum)
	VMOVQ(sum, total)
	Store(total, ReturnIndex(0))

	s.eachGroup("network", s.network)
	s.eachGroup("transport", s.transport)
	s.eachGroup("tail", s.tail)
	VZEROUPPER()
	RET()
}

func (s stages) eachGroup(name string, body func()) {
	XORQ(s.row, s.row)
	XORQ(s.group, s.group)
	MOVQ(s.allMarks, s.marks)
	Label(name)
	body()
	Label(name + "Done")
	ADDQ(U32(marksBytes), s.marks)
	INCQ(s.group)
	ADDQ(U8(framesInGroup), s.row)
	CMPQ(s.row, s.count)
	JLT(LabelRef(name))
}

func (s stages) mark(at int) Mem { return Mem{Base: s.marks, Disp: at} }

func (s stages) column(word, offset int) Mem {
	return Mem{Base: s.words, Disp: word*columnBytes + offset, Index: s.row, Scale: 8}
}

func (s stages) store(word int, low, high Op) {
	s.move(s.apply(VPUNPCKLDQ, low, high), s.column(word, 0))
	s.move(s.apply(VPUNPCKHDQ, low, high), s.column(word, s.bytes()))
}

func (s stages) verdict(set int, lanes predicate) {
	MOVB(s.bits(lanes).As8(), Mem{Base: s.verdicts, Disp: set, Index: s.group, Scale: 1})
}

func (s stages) jumpIfAll(p predicate, label string) {
	CMPL(s.bits(p).As32(), U32(0xFF))
	JEQ(LabelRef(label))
}

func (s stages) jumpIfNone(p predicate, label string) {
	lanes := s.bits(p).As32()
	TESTL(lanes, lanes)
	JZ(LabelRef(label))
}

func (s stages) is(a Op, values ...uint32) predicate {
	found := s.equal(a, splat(values[0]))
	for _, value := range values[1:] {
		found = s.anyOf(found, s.equal(a, splat(value)))
	}
	return found
}

func (s stages) frame(lane int) reg.Register {
	frame := GP64()
	MOVQ(s.mark(markFrames+8*laneOf[lane]), frame)
	return frame
}

// at is a place in a lane's frame that a mark gives.
func (s stages) at(lane, mark int) Mem {
	offset := GP64()
	MOVL(s.mark(mark+4*lane), offset.As32())
	return Mem{Base: s.frame(lane), Index: offset, Scale: 1}
}

// block reads 16 bytes of each frame, and gives a register for each of their dwords.
func (s stages) block(from func(lane int) Op) []reg.VecVirtual {
	rows := make([]reg.VecVirtual, 4)
	for lane := range rows {
		rows[lane] = s.vector()
		low := from(lane) // avo's own VMOVDQU does not know that it clears the upper half
		Instruction(&ir.Instruction{Opcode: "VMOVDQU", Operands: []Op{low, rows[lane].AsX()}, Inputs: []Op{low}, Outputs: []Op{rows[lane]}, ISA: []string{"AVX"}})
		VINSERTI128(U8(1), from(lane+4), rows[lane], rows[lane])
	}
	return s.transpose(rows)
}

// gatherFrames puts zeros in the place of frames that are absent or too short, and returns the captured lengths.
func (s stages) gatherFrames(ahead reg.Register, wireBytes reg.VecVirtual) reg.VecVirtual {
	TESTQ(ahead, ahead)
	JZ(LabelRef("prefetched"))
	for lane := range framesInGroup {
		frame := GP64()
		MOVQ(Mem{Base: s.burst, Disp: 8 * lane, Index: s.row, Scale: 8}, frame)
		prefetch(frame, ahead)
	}
	Label("prefetched")
	remaining, left, zeros := GP64(), s.vector(), s.vector()
	MOVQ(s.count, remaining)
	SUBQ(s.row, remaining)
	VMOVQ(remaining, left.AsX())
	VPBROADCASTD(left.AsX(), left)
	present := s.above(left, table(func(lane int) uint32 { return uint32(lane) }))
	lengths := func(at int) Mem { return Mem{Base: s.burst, Disp: at, Index: s.row, Scale: 4} }
	wire := s.only(present, lengths(wireAt))
	VPADDQ(s.sum(s.bitAnd(wire, table(func(lane int) uint32 { return uint32(lane%2) - 1 })), s.apply(VPSRLQ, wire, U8(32))), wireBytes, wireBytes)

	captured := s.apply(VPMINUD, s.only(present, lengths(capturedAt)), splat(1<<20))
	VPERMQ(U8(0xD8), captured, captured)
	long := s.above(captured, splat(14+24-1))
	LEAQ(splat(0), remaining)
	VMOVQ(remaining, zeros.AsX())
	VPBROADCASTQ(zeros.AsX(), zeros)
	for half, unpack := range []func(...Op){VPUNPCKLDQ, VPUNPCKHDQ} {
		frames := Mem{Base: s.burst, Disp: half * s.bytes(), Index: s.row, Scale: 8}
		s.move(s.choose(s.apply(unpack, long, long), frames, zeros), s.mark(markFrames+half*s.bytes()))
	}
	return captured
}

// link steps over up to three tags or labels, of which PPPoE takes two.
func (s stages) link(captured reg.VecVirtual) {
	s.move(captured, s.mark(markCaptured))
	shims := s.block(func(lane int) Op { return Mem{Base: s.frame(lane), Disp: 10} })
	tagged := s.is(s.right(shims[0], 16), 0x0081) // nearly all frames have one such tag, or none
	etherType, ipAt := s.right(s.choose(tagged, shims[1], shims[0]), 16), s.add(s.only(tagged, splat(4)), splat(14))
	s.jumpIfAll(s.is(etherType, typeIPv4, typeIPv6), "linked")
	s.move(s.right(shims[0], 16), etherType)
	s.move(splat(14), ipAt)
	for i, shim := range shims[1:] {
		if i > 0 {
			s.jumpIfAll(s.is(etherType, typeIPv4, typeIPv6, typeARP, underLabels), "linked")
		}
		next := s.right(shim, 16)
		tag, label := s.is(etherType, 0x0081, 0xA888, 0x0091), s.is(etherType, typeMPLS)
		session, ppp := s.is(etherType, typePPPoE), s.is(etherType, withinPPPoE)
		stepped := s.anyOf(s.anyOf(tag, label), s.anyOf(session, ppp))
		found := s.bitOr(s.only(tag, next), s.only(session, splat(withinPPPoE)))
		bottom := s.is(s.bitAnd(next, splat(1)), 1)
		found = s.bitOr(found, s.only(label, s.choose(bottom, splat(underLabels), splat(typeMPLS))))
		found = s.bitOr(found, s.only(ppp, s.bitOr(s.only(s.is(next, 0x2100), splat(typeIPv4)), s.only(s.is(next, 0x5700), splat(typeIPv6)))))
		s.move(s.bitOr(s.without(etherType, stepped), found), etherType)
		s.move(s.add(ipAt, s.only(stepped, splat(4))), ipAt)
	}
	Label("linked")
	fits := s.above(s.sub(captured, ipAt), splat(24-1))
	s.move(s.only(fits, etherType), s.mark(markType))
	s.move(s.only(fits, ipAt), s.mark(markIP))
}

// network has a shorter way for a group that is all IPv4.
func (s stages) network() {
	s.jumpIfAll(s.is(s.mark(markType), typeIPv4), "allIPv4")
	s.eitherIP()
	JMP(LabelRef("networkDone"))

	Label("allIPv4")
	ip := s.block(func(lane int) Op { return s.at(lane, markIP) })
	s.store(srcLow, splat(0xFFFF0000), ip[3])
	s.store(dstLow, splat(0xFFFF0000), s.block(func(lane int) Op { return s.at(lane, markIP).Offset(4) })[3])
	none := s.zero()
	for _, word := range []int{srcHigh, dstHigh} {
		s.move(none, s.column(word, 0))
		s.move(none, s.column(word, s.bytes()))
	}
	s.leave(s.ipv4(ip, s.is(s.bitAnd(ip[0], splat(0xF0)), 0x40)))
}

// header is what an IP header says. Offsets count from its start.
type header struct {
	known               predicate
	lengthAndID, later  reg.VecVirtual // the halves of the datagram's word
	proto, start, limit reg.VecVirtual // proto is above 255 in a later fragment
}

// ipv4 reads the lanes that are, and tells of those that are malformed.
func (s stages) ipv4(ip []reg.VecVirtual, v4 predicate) (h header) {
	h.lengthAndID = s.bitOr(s.right(ip[0], 16), s.left(ip[1], 16))
	h.later = s.bitAnd(s.right(ip[1], 16), splat(0xFF1F))
	h.proto = s.bitOr(s.pickBytes(ip[2], [4]int{1, -1, -1, -1}), s.left(h.later, 8))
	h.start, h.limit = s.bitAnd(s.left(ip[0], 2), splat(0x3C)), s.pickBytes(ip[0], [4]int{3, 2, -1, -1})
	malformed := s.both(v4, s.anyOf(s.above(splat(20), h.start), s.butNot(s.above(h.start, h.limit), s.is(h.limit, 0))))
	s.verdict(malformedAt, malformed)
	h.known = s.butNot(v4, malformed)
	return h
}

func (s stages) eitherIP() {
	// Only a frame that is long enough for IPv6 and eight bytes more is read so far.
	ipAt := s.load(s.mark(markIP))
	long := s.above(s.sub(s.mark(markCaptured), ipAt), splat(48-1))
	s.move(s.add(ipAt, s.choose(long, splat(16), splat(4))), s.mark(markRead))
	s.move(s.only(long, s.add(ipAt, splat(32))), s.mark(markShift))
	ip := s.block(func(lane int) Op { return s.at(lane, markIP) })
	ip = append(ip, s.block(func(lane int) Op { return s.at(lane, markRead) })...)

	s.verdict(notIPAt, s.is(s.mark(markType), typeARP))
	typeAndVersion := s.bitOr(s.left(s.mark(markType), 8), s.bitAnd(ip[0], splat(0xF0)))
	v4, v6 := s.is(typeAndVersion, typeIPv4<<8|0x40), s.is(typeAndVersion, typeIPv6<<8|0x60)
	labelled := s.is(s.mark(markType), underLabels)
	s.jumpIfNone(labelled, "typed")
	twelfth := s.bitAnd(ip[3], splat(0xFF)) // see packet.kindUnderLabels
	labelled = s.butNot(labelled, s.is(twelfth, 0x08, 0x88, 0x81, 0x86))
	s.move(s.anyOf(v4, s.both(labelled, s.is(s.bitAnd(ip[0], splat(0xFF)), 0x45))), v4)
	global := s.both(s.is(s.bitAnd(ip[2], splat(0xE0)), 0x20), s.is(s.bitAnd(ip[6], splat(0xE0)), 0x20))
	s.move(s.anyOf(v6, s.both(s.both(labelled, global), s.is(s.bitAnd(ip[0], splat(0xF0)), 0x60))), v6)
	Label("typed")
	v6 = s.both(v6, long)

	s.store(srcHigh, s.only(v6, ip[2]), s.only(v6, ip[3]))
	s.store(srcLow, s.choose(v6, ip[4], splat(0xFFFF0000)), s.choose(v6, ip[5], ip[3]))
	s.store(dstHigh, s.only(v6, ip[6]), s.only(v6, ip[7]))
	dst := s.choose(long, ip[4], ip[7])
	last := s.block(func(lane int) Op { return s.at(lane, markShift) })
	s.store(dstLow, s.choose(v6, last[0], splat(0xFFFF0000)), s.choose(v6, last[1], dst))

	h := s.ipv4(ip, v4)
	h.known, h.lengthAndID, h.later = s.anyOf(h.known, v6), s.choose(v6, s.bitAnd(ip[1], splat(0xFFFF)), h.lengthAndID), s.without(h.later, v6)
	h.proto, h.start = s.choose(v6, s.pickBytes(ip[1], [4]int{2, -1, -1, -1}), h.proto), s.choose(v6, splat(40), h.start)
	h.limit = s.choose(v6, s.add(s.pickBytes(ip[1], [4]int{1, 0, -1, -1}), splat(40)), h.limit)
	s.stepOverExtension(h, v6, last[2], last[3])
	s.leave(h)
}

// stepOverExtension changes h in place. It leaves a second extension header to the scalar parser.
func (s stages) stepOverExtension(h header, v6 predicate, first, second reg.VecVirtual) {
	const hopByHop, routing, fragment, options = 0, 43, 44, 60
	extended := s.both(v6, s.is(h.proto, hopByHop, routing, fragment, options))
	s.jumpIfNone(extended, "extended")
	fragmented, next := s.both(extended, s.is(h.proto, fragment)), s.bitAnd(first, splat(0xFF))
	s.move(s.butNot(h.known, s.both(extended, s.is(next, hopByHop, routing, fragment, options))), h.known)
	length := s.add(s.without(s.bitAnd(s.right(first, 5), splat(0xFF<<3)), fragmented), splat(8))
	s.move(s.add(h.start, s.only(extended, length)), h.start)
	offset := s.only(fragmented, s.bitAnd(first, splat(0xF8FF<<16)))
	s.move(s.bitOr(h.lengthAndID, offset), h.lengthAndID)
	s.move(s.bitOr(h.later, s.only(fragmented, second)), h.later)
	s.move(s.choose(extended, s.bitOr(next, offset), h.proto), h.proto)
	Label("extended")
}

// leave marks the 16 bytes at the transport header. Near the packet's end they are read earlier, and shifted.
func (s stages) leave(h header) {
	const sctp = 132
	s.store(datagram, h.lengthAndID, h.later)
	start := s.add(h.start, s.mark(markIP))
	room := s.sub(s.least(s.add(h.limit, s.mark(markIP)), s.mark(markCaptured)), start)
	known := s.butNot(s.both(h.known, s.above(room, splat(3))), s.is(h.proto, sctp))
	shift := s.only(known, s.most(s.sub(splat(16), room), splat(0)))
	start = s.only(known, start)
	s.move(h.proto, s.mark(markProto))
	s.move(start, s.mark(markStart))
	s.move(s.only(known, room), s.mark(markRoom))
	s.move(s.sub(start, shift), s.mark(markRead))
	s.move(shift, s.mark(markShift))
}

func (s stages) transport() {
	shifts := GP64()
	LEAQ(table(func(lane int) uint32 { // from byte n on, a shuffle that moves down by n
		if lane < 4 {
			return 0x03020100 + 0x04040404*uint32(lane)
		}
		return 0x80808080
	}), shifts)
	d := s.block(func(lane int) Op {
		bytes, shift := XMM(), GP64()
		VMOVDQU(s.at(lane, markRead), bytes)
		MOVL(s.mark(markShift+4*lane), shift.As32())
		VPSHUFB(Mem{Base: shifts, Index: shift, Scale: 1}, bytes, bytes)
		return bytes
	})
	proto := s.load(s.mark(markProto))
	tcp, udp, icmp := s.is(proto, 6), s.is(proto, 17), s.is(proto, 1, 58)
	s.store(transport, s.only(s.anyOf(tcp, udp), d[0]), s.bitAnd(proto, splat(0xFF)))
	second := s.anyOf(tcp, icmp)
	s.store(bodyHead, s.choose(udp, d[2], s.choose(second, d[1], d[0])), s.choose(udp, d[3], s.choose(second, d[2], d[1])))

	room, fixed := s.load(s.mark(markRoom)), s.only(tcp, splat(20))
	s.verdict(parsedAt, s.butNot(s.above(room, splat(0)), s.above(fixed, room)))
	fixed = s.most(s.bitOr(s.bitOr(fixed, s.only(udp, splat(16))), s.only(icmp, splat(12))), splat(8))
	tailAt := s.most(s.only(tcp, s.bitAnd(s.right(d[3], 2), splat(0x3C))), fixed)
	read := s.least(tailAt, s.sub(room, splat(8)))
	s.move(s.most(s.add(read, s.mark(markStart)), splat(0)), s.mark(markRead))
	s.move(s.left(s.sub(tailAt, read), 3), s.mark(markShift))
}

// tail is packet.loadBefore, for two rows at a time.
func (s stages) tail() {
	for row := 0; row < framesInGroup; row += 2 {
		lane, tails, shifts := laneOf[row], XMM(), XMM()
		VMOVQ(s.at(lane, markRead), tails)
		VMOVHPS(s.at(lane+1, markRead), tails, tails)
		VPMOVZXDQ(s.mark(markShift+4*lane), shifts)
		VPSRLVQ(shifts, tails, tails)
		VMOVDQU(tails, s.column(bodyTail, 8*row))
	}
}
