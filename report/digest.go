package report

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/packet"
)

// Digest is a weighted sample of traffic, which is small enough to read hundreds of for one answer. The sum
// over any of its records is right on average.
type Digest struct {
	Start, End time.Time
	// Since and Until are when measuring began and ended, in Unix microseconds; 0 if with the epochs.
	Since, Until int64
	Key          packet.KeyKind

	Taps    []string
	Routes  [][]Hop
	Records []Record
	// Unit is the packets that a typical record stands for beyond itself, and so how much can go unseen.
	Unit float64
	// Packets and Bytes are the totals: an estimate, and its lower and upper bound.
	Packets, Bytes [3]float64
	// Notes say why bounds are wider than chance alone would make them.
	Notes []string
}

// Hop is what one tap saw of a packet that another may see differently.
type Hop struct {
	Tap       uint32 // in Digest.Taps
	VLAN      uint16
	DSCP      uint8
	Described bool // else those two are unknown
}

// Record is a sampled packet, or some packets of one flow.
type Record struct {
	Key      packet.Key
	Flags    uint8 // TCP's
	HasFlags bool
	Fragment bool   // known along with Flags
	IPLength uint16 // of each IP packet; 0 if unknown. It is for detection, and is not encoded.
	Length   uint32 // of each frame; 0 if unknown
	Route    uint32 // in Digest.Routes
	// It lies in the seconds from First to Last, counted from Digest.Start.
	First, Last uint32

	Packets, Bytes float32
	// Variance is as a share of the square of either, and Below and Above are shares too: how much less or
	// more they may be for reasons other than chance.
	Variance, Below, Above float32
}

// MaxRecords is the most that a Digest is stored with.
const MaxRecords = 16384

// Router gives equal routes one number.
type Router struct {
	Digest *Digest
	taps   map[string]uint32
	routes map[string]uint32
}

// Tap numbers a tap.
func (r *Router) Tap(name string) uint32 {
	number, known := r.taps[name]
	if !known {
		if number, r.Digest.Taps = uint32(len(r.Digest.Taps)), append(r.Digest.Taps, name); r.taps == nil {
			r.taps = map[string]uint32{}
		}
		r.taps[name] = number
	}
	return number
}

// Route numbers a list of hops, which it does not keep.
func (r *Router) Route(hops ...Hop) uint32 {
	var name []byte
	for _, hop := range hops {
		name = appendVarint(name, hop.packed())
	}
	number, known := r.routes[string(name)]
	if !known {
		if number, r.Digest.Routes = uint32(len(r.Digest.Routes)), append(r.Digest.Routes, slices.Clone(hops)); r.routes == nil {
			r.routes = map[string]uint32{}
		}
		r.routes[string(name)] = number
	}
	return number
}

// add appends records of another digest, with their routes.
func (r *Router) add(from *Digest, records []Record) {
	shift, numbers := uint32(from.Start.Sub(r.Digest.Start)/time.Second), make([]uint32, len(from.Routes))
	for _, record := range records {
		if numbers[record.Route] == 0 {
			hops := slices.Clone(from.Routes[record.Route])
			for i := range hops {
				hops[i].Tap = r.Tap(from.Taps[hops[i].Tap])
			}
			numbers[record.Route] = 1 + r.Route(hops...)
		}
		record.Route, record.First, record.Last = numbers[record.Route]-1, record.First+shift, record.Last+shift
		r.Digest.Records = append(r.Digest.Records, record)
	}
}

// Plus has the records of both, without totals or notes. Neither is changed.
func (d *Digest) Plus(other *Digest) *Digest {
	sum := &Digest{Start: d.Start, End: d.End, Key: d.Key, Unit: max(d.Unit, other.Unit), Records: make([]Record, 0, len(d.Records)+len(other.Records))}
	if other.Start.Before(sum.Start) {
		sum.Start = other.Start
	}
	if other.End.After(sum.End) {
		sum.End = other.End
	}
	router := Router{Digest: sum}
	router.add(d, d.Records)
	router.add(other, other.Records)
	if len(sum.Records) > 2*MaxRecords {
		return sum.Trimmed(MaxRecords)
	}
	return sum
}

// Trimmed has at most limit records. Each keeps a chance in proportion to its packets and bytes.
func (d *Digest) Trimmed(limit int) *Digest {
	if len(d.Records) <= limit {
		return d
	}
	var packets, bytes float64
	for i := range d.Records {
		packets, bytes = packets+float64(d.Records[i].Packets), bytes+float64(d.Records[i].Bytes)
	}
	weigh := func(r *Record) float64 { return (float64(r.Packets) + float64(r.Bytes)*packets/max(bytes, 1)) / 2 }
	weights, rest, places := make([]float64, len(d.Records)), 0.0, float64(limit-1)
	for i := range weights {
		weights[i] = weigh(&d.Records[i])
		rest += weights[i]
	}
	slices.SortFunc(weights, func(a, b float64) int { return cmp.Compare(b, a) })
	for _, weight := range weights { // these are sure to stay
		if weight*places < rest || places <= 1 {
			break
		}
		rest, places = rest-weight, places-1
	}

	step, source := max(rest/places, 1e-9), rng.Source(math.Float64bits(bytes))
	next, kept := float64(source.Below(1<<30))/(1<<30), make([]Record, 0, limit)
	for _, record := range d.Records {
		chance := min(1, weigh(&record)/step)
		if next -= chance; next < 0 {
			next++
			record.Packets, record.Bytes = record.Packets/float32(chance), record.Bytes/float32(chance)
			record.Variance = float32(1-chance) + float32(chance)*record.Variance
			kept = append(kept, record)
		}
	}
	trimmed := *d
	trimmed.Taps, trimmed.Routes, trimmed.Records, trimmed.Unit = nil, nil, nil, max(d.Unit, 2*step)
	(&Router{Digest: &trimmed}).add(d, kept[:min(len(kept), limit)])
	return &trimmed
}

// Exported returns the digest of a Report that devices' exports have made. Where it has none, as in an
// earlier release's, the tallies stand in.
func (r *Report) Exported() *Digest {
	if r.Digest != nil {
		return r.Digest
	}
	d := &Digest{Start: r.Start, End: r.End}
	router := Router{Digest: d}
	for i := range r.Taps {
		tally := &r.Taps[i].Tally
		route, rate := router.Route(Hop{Tap: router.Tap(r.Taps[i].Agent)}), float32(max(tally.Rate, 1))
		d.Unit = max(d.Unit, float64(rate-1), float64(tally.Floor))
		for _, f := range tally.Flows {
			packets := float32(max(f.Packets+f.Others, 1))
			d.Records = append(d.Records, Record{
				Key: f.Key, Route: route, Last: uint32(max(0, r.End.Sub(r.Start)/time.Second-1)), Packets: packets, Bytes: float32(f.Bytes + f.OtherBytes),
				Variance: min(1, (rate-1+float32(f.Others))/packets), Above: float32(f.Missed) / packets,
			})
		}
	}
	return d
}
