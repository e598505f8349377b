package record

import (
	"encoding/binary"
	"math"

	"github.com/sketchtap/sketchtap/internal/base/rng"
)

// The bits of mantissa that are stored. A value without variance keeps all of them.
const (
	roughValueBits = 12 // of a value whose standard error is over 1/64 of it
	fineValueBits  = 20
	spreadBits     = 7 // of variances and leeways, which then take two bytes
)

// rounded is the record as it is stored. The dice follow from the record, so that every collector
// rounds it alike, and a record that has been rounded stays as it is.
func (r Record) rounded(spanStart int64) Record {
	dice := uint64(spanStart) + uint64(r.Key.SrcPort)<<48 + uint64(r.Key.DstPort)<<32 + uint64(r.Length)
	for _, half := range [][]byte{r.Key.Src[:8], r.Key.Src[8:], r.Key.Dst[:8], r.Key.Dst[8:]} {
		dice = rng.Mix(dice + binary.LittleEndian.Uint64(half))
	}
	r.Packets = r.Packets.rounded(dice)
	r.Bytes = r.Bytes.rounded(dice + 1)
	return r
}

// rounded goes up or down at random, so that sums have no bias. Leeways are bounds, and go up.
func (a Amount) rounded(dice uint64) Amount {
	const float64Bits, float32Bits = 52, 23
	const lostOfSpread = 1<<(float32Bits-spreadBits) - 1
	dice = rng.Mix(dice + uint64(math.Float32bits(float32(a.Value)))) // the last bits depend on the order of a sum
	spread := func(x float32, push uint64) float32 {
		return math.Float32frombits((math.Float32bits(x) + uint32(push)&lostOfSpread) &^ lostOfSpread)
	}
	a.Variance, a.Thinning = spread(a.Variance, dice>>48), spread(a.Thinning, dice>>48)
	a.Below, a.Above = spread(a.Below, lostOfSpread), spread(a.Above, lostOfSpread)

	var lost uint64
	switch {
	case a.Variance == 0:
	case 64*64*float64(a.Variance) > a.Value*a.Value:
		lost = 1<<(float64Bits-roughValueBits) - 1
	default:
		lost = 1<<(float64Bits-fineValueBits) - 1
	}
	a.Value = math.Float64frombits((math.Float64bits(a.Value) + dice&lost) &^ lost)
	return a
}
