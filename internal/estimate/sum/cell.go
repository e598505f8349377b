package sum

import (
	"math"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

// cell is a sum of records.
type cell struct {
	packets, bytes amount
	least          float64 // packets that its sampled part surely has: one for each record
	evidence       record.Evidence
	// keptIn has a bit for each 64th of the spans in which thinning has kept its sum.
	keptIn uint64
}

// amount is a sum of packets or of bytes.
type amount struct {
	value, sampled     float64 // all of it, and the part that is not exact
	variance, thinning float64
	below, above       float64
}

// keeping says which records thinning has left as good as whole, for some question.
type keeping struct {
	// end is the one whose exact sums answer the question. It is both if neither does.
	end record.End
	// bitsPerSpan, with 32 bits behind the point, spreads the spans over a cell's keptIn.
	bitsPerSpan uint64
}

func keepingOf(needs traffic.Needs, spans int) keeping {
	k := keeping{end: needs.Ends, bitsPerSpan: 64 << 32 / uint64(max(64, spans))}
	if needs.Ports || needs.Taps || needs.Details {
		k.end = record.Src | record.Dst
	}
	return k
}

// add puts what only may belong into the upper bound.
func (c *cell) add(r *record.Record, belongs traffic.Truth, q keeping) {
	thinned := r.Keeps == 0 || r.Keeps&q.end != q.end
	if !thinned || r.Packets.Thinning == 0 && q.end != record.Src|record.Dst {
		c.keptIn |= 1 << (uint64(r.Span) * q.bitsPerSpan >> 32)
	}
	c.packets.add(&r.Packets, belongs, thinned)
	c.bytes.add(&r.Bytes, belongs, thinned)
	if belongs == traffic.Yes {
		c.evidence |= r.Evidence & record.Structures
		if r.Packets.Variance > 0 || thinned && r.Packets.Thinning > 0 {
			c.least++
		}
	}
}

func (m *amount) add(from *record.Amount, belongs traffic.Truth, thinned bool) {
	m.variance += float64(from.Variance)
	m.above += float64(from.Above)
	if thinned {
		m.thinning += float64(from.Thinning)
	}
	if belongs == traffic.Unknown {
		m.above += from.Value
		return
	}
	m.value += from.Value
	m.below += float64(from.Below)
	if from.Variance > 0 || thinned && from.Thinning > 0 {
		m.sampled += from.Value
	}
}

// merge adds another cell, or with a sign of -1 takes a part away.
func (c *cell) merge(other *cell, sign float64) {
	c.packets.merge(&other.packets, sign)
	c.bytes.merge(&other.bytes, sign)
	c.least += sign * other.least
	c.evidence |= other.evidence
	c.keptIn |= other.keptIn
}

func (m *amount) merge(other *amount, sign float64) {
	plus := func(sum *float64, more float64) {
		const roundingError = 1e-9
		*sum += sign * more
		if *sum < roundingError*more {
			*sum = 0
		}
	}
	plus(&m.value, other.value)
	plus(&m.sampled, other.sampled)
	plus(&m.variance, other.variance)
	plus(&m.thinning, other.thinning)
	plus(&m.below, other.below)
	plus(&m.above, other.above)
}

// allowAllOf raises the upper bounds by a cell that may be a part of this one.
func (c *cell) allowAllOf(other *cell) {
	for i, a := range [...]*amount{&c.packets, &c.bytes} {
		more := [...]*amount{&other.packets, &other.bytes}[i]
		a.above += more.value + more.above + interval.Z95*math.Sqrt(more.variance+more.thinning)
	}
}

func (c *cell) by(measure string) *amount {
	if measure == "bytes" {
		return &c.bytes
	}
	return &c.packets
}

// isThin is for a cell whose error is that of only a few samples.
func (c *cell) isThin() bool {
	return c.packets.value*c.packets.value < interval.Thin*(c.packets.variance+c.packets.thinning)
}

// allowance is what a cell's interval must allow for, beside its own records.
type allowance struct {
	*record.Span
	thinned  bool
	allSpans uint64 // the bits that a cell has if its sum was kept throughout
	// complete says that the cell has a record of all that belongs in it.
	complete bool
	// luck is the share of its sampled part that it may have by having been chosen for being high.
	luck float64
}

func (q *reading) allowance(span *record.Span) allowance {
	return allowance{Span: span, thinned: q.set.Thinned, complete: q.isAccounted, allSpans: 1<<min(64, len(q.set.Spans)) - 1}
}

func (a allowance) unseen() float64 {
	if a.complete {
		return 0
	}
	return min(interval.Unseen(a.Unit), math.Ceil(a.Uncounted))
}

func (c *cell) estimates(a allowance) (packets, bytes interval.Estimate) {
	// What a sample has missed is taken to be like the frames that it has, of this cell or of all.
	length := math.Sqrt(max(a.FittedBytes/max(a.FittedPackets, 1e-9), c.bytes.variance/max(c.packets.variance, 1e-9)))
	if c.isThin() || c.packets.sampled == 0 {
		length = max(length, interval.LongestFrame)
	}
	// Thinning has hidden nothing of a host whose sum it has kept, so the host's own samples tell how coarse they are.
	if a.thinned && c.keptIn == a.allSpans && c.packets.thinning == 0 && c.packets.variance > 0 {
		span := *a.Span
		span.Unit = min(span.Unit, 2*c.packets.variance/max(c.packets.sampled, 1))
		a.Span = &span
	}
	packets = c.packets.estimate(a, a.Packets, a.FittedPackets, 1, c.least)
	bytes = c.bytes.estimate(a, a.Bytes, a.FittedBytes, length, 0)
	return packets, bytes
}

// estimate takes the total that the records were fitted to, their variance before that, and how much of the amount
// a packet is.
func (m *amount) estimate(a allowance, total record.Amount, fitted, perPacket, least float64) interval.Estimate {
	unit := a.Unit * perPacket
	if a.complete {
		unit = 0
	}
	variance, part := m.afterFit(a, total, fitted, unit)
	below, above := 0.0, a.unseen()*perPacket
	if variance > 0 {
		lighter := variance / max(m.sampled, math.Sqrt(variance))
		heavier := max(lighter, min(unit*(1-part), a.unseen()*perPacket/3))
		below, above = interval.Reach(variance, lighter, heavier)
	}
	below = min(max(below, a.luck*m.sampled), max(0, m.sampled-least))
	high := exactly(m.value + above + m.above)
	if fitted > 0 && m.value <= total.Value+1 { // a part is no more than the whole
		high = min(high, estimateOfTotal(total).High)
	}
	return interval.Whole(m.value, max(0, exactly(m.value-below-m.below)), high)
}

// afterFit is the variance that is left once all records add up to the total. The larger the amount's part in that fit,
// the more its error is the total's.
func (m *amount) afterFit(a allowance, total record.Amount, fitted, unit float64) (variance, part float64) {
	if fitted > 0 {
		part = min(1, m.variance/(fitted+unit*unit))
	}
	if a.thinned {
		part = min(part, m.sampled/max(total.Value, 1))
	}
	variance = m.variance*(1-part) + float64(total.Variance)*part*part
	return variance + m.thinning*max(0, 1-m.value/max(total.Value, 1)), part // thinning keeps the total too
}

// exactly takes away what floating point has added to a whole number.
func exactly(value float64) float64 {
	if whole := math.Round(value); math.Abs(value-whole) < 0.02 {
		return whole
	}
	return value
}

func estimateOfTotal(a record.Amount) interval.Estimate {
	variance := float64(a.Variance + a.Thinning)
	unit := variance / max(a.Value, 1)
	below, above := interval.Reach(variance, unit, unit)
	return interval.Whole(a.Value, max(0, exactly(a.Value-below-float64(a.Below))), exactly(a.Value+above+float64(a.Above)))
}
