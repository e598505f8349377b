package record

import (
	"encoding/binary"
	"math"
	"math/bits"
	"math/rand/v2"
	"time"

	"github.com/sketchtap/sketchtap/packet"
)

// clockSteps are the lengths of joined spans. Each divides the next, so joined spans can be joined again.
var clockSteps = []time.Duration{
	1, time.Second, 5 * time.Second, 10 * time.Second, 20 * time.Second,
	time.Minute, 5 * time.Minute, 15 * time.Minute, 30 * time.Minute,
	time.Hour, 3 * time.Hour, 6 * time.Hour, 12 * time.Hour, 24 * time.Hour,
}

// joinSpans joins the spans that start in one step of the clock, for the shortest step that leaves few enough.
func joinSpans(spans []Span, most int) (joined []Span, spanOf []uint32) {
	firsts := make([]int, len(spans))
	for i := range firsts {
		firsts[i] = i
	}
	step := time.Duration(0)
	for tried := 0; len(firsts) > most; tried++ {
		switch {
		case tried < len(clockSteps):
			step = clockSteps[tried]
		case step < math.MaxInt64/2:
			step *= 2
		default:
			step = math.MaxInt64
		}
		firsts = firsts[:1]
		for i := 1; i < len(spans); i++ {
			if spans[i].Start/int64(step) > spans[i-1].Start/int64(step) {
				firsts = append(firsts, i)
			}
		}
	}
	spanOf = make([]uint32, len(spans))
	firsts = append(firsts, len(spans))
	for group, end := range firsts[1:] {
		joined = append(joined, Join(spans[firsts[group]:end]))
		for i := firsts[group]; i < end; i++ {
			spanOf[i] = uint32(group)
		}
	}
	return joined, spanOf
}

// mergeAlike copies the records into their new spans, with one record for all that have the same traits.
func mergeAlike(records []Record, spanOf []uint32, spans int) [][]Record {
	sizes := make([]int, spans)
	for i := range records {
		sizes[spanOf[records[i].Span]]++
	}
	groups, indexes := make([][]Record, spans), make([]numbering, spans)
	for span, size := range sizes {
		groups[span], indexes[span] = make([]Record, 0, size), newNumbering(size)
	}
	for i := range records {
		r := &records[i]
		span := spanOf[r.Span]
		group := groups[span]
		number := indexes[span].number(hashTraits(&r.Traits), len(group), func(n int) bool { return group[n].Traits == r.Traits })
		if number < len(group) {
			group[number].absorb(r)
			continue
		}
		groups[span] = append(group, *r)
		groups[span][number].Span = span
	}
	return groups
}

func (r *Record) absorb(other *Record) {
	if r.thinned() || other.thinned() {
		r.Keeps = r.exactEnds() & other.exactEnds()
	}
	isSample := r.isSample() || other.isSample()
	r.Evidence |= other.Evidence
	if isSample {
		r.Evidence &^= Calibrated
	}
	r.Packets.Add(other.Packets)
	r.Bytes.Add(other.Bytes)
}

// isSample reports whether thinning has added to the record's variance.
func (r *Record) isSample() bool {
	return (r.Packets.Thinning > 0 || r.Bytes.Thinning > 0) && r.Evidence&Calibrated == 0
}

func (r *Record) thinned() bool {
	return r.Keeps != 0 || r.Packets.Thinning > 0 || r.Bytes.Thinning > 0
}

// exactEnds are the ends to whose sums thinning has added no error through this record.
func (r *Record) exactEnds() End {
	if r.thinned() {
		return r.Keeps
	}
	return Src | Dst
}

// numbering is a hash table that numbers things which its user keeps. It is several times as quick as a map.
// A slot has the high half of a hash, and a number plus 1.
type numbering []uint64

func newNumbering(most int) numbering { return make(numbering, most+most/2+1) }

// number returns that of the thing for which same is true, or else gives it the next one.
func (table numbering) number(hash uint64, next int, same func(number int) bool) int {
	tag := hash &^ math.MaxUint32
	for at := int(hash & math.MaxUint32 * uint64(len(table)) >> 32); ; at++ {
		if at == len(table) {
			at = 0
		}
		slot := table[at]
		if slot == 0 {
			table[at] = tag | uint64(next+1)
			return next
		}
		if slot&^math.MaxUint32 == tag && same(int(uint32(slot)-1)) {
			return int(uint32(slot) - 1)
		}
	}
}

// hashKeys keep senders from choosing addresses that collide. No result depends on them.
var hashKeys = [2]uint64{rand.Uint64(), rand.Uint64()}

func hashWords(a, b uint64) uint64 {
	high, low := bits.Mul64(a^hashKeys[0], b^hashKeys[1])
	high, low = bits.Mul64(high^hashKeys[1], low^hashKeys[0])
	return high ^ low
}

func hashAddr(addr *packet.Addr) uint64 {
	return hashWords(binary.LittleEndian.Uint64(addr[:]), binary.LittleEndian.Uint64(addr[8:]))
}

func hashTraits(t *Traits) uint64 {
	ports := uint64(t.Key.SrcPort) | uint64(t.Key.DstPort)<<16 | uint64(t.Key.Proto)<<32 | uint64(t.Flags)<<40
	return hashWords(hashAddr(&t.Key.Src)+ports, hashAddr(&t.Key.Dst)+uint64(t.Length)<<32+uint64(t.Route))
}
