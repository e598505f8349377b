package record

import (
	"math"

	"github.com/sketchtap/sketchtap/internal/base/rng"
)

// item is a record while it is being sampled.
type item struct {
	size   float64 // the mean of its shares of the span's packets and bytes
	ofByte float64 // how much of that is due to its bytes
	mass   float64 // its size times its weight
	empty  bool
}

// sampleSpan cuts the records of one span down to room, in place.
//
// Records of at least a threshold size stay. The others are sampled in proportion to size, as in VarOpt, but by
// the flight phase of the cube method (Deville and Tillé), which holds each stratum's packets and bytes constant.
func sampleSpan(records []Record, span *Span, room int) []Record {
	items, seed := itemsOf(records)
	strata := stratify(records, items, room)
	threshold := thresholdFor(items, &strata, room)

	source := rng.Source(rng.Mix(seed+uint64(span.Start)) + uint64(room))
	flights := make([]flight, len(strata.keeps))
	for i := range items {
		if items[i].size < threshold {
			flights[strata.of[i]].add(&items[i], threshold, &source)
		}
	}
	widen(span, records, items, threshold)
	return reweigh(records, items, &strata)
}

// itemsOf also returns a seed that depends on all of the records.
func itemsOf(records []Record) (items []item, seed uint64) {
	packets, bytes := 1.0, 1.0
	for i := range records {
		r := &records[i]
		packets += math.Abs(r.Packets.Value)
		bytes += math.Abs(r.Bytes.Value)
		name := uint64(r.Key.SrcPort)<<16 | uint64(r.Key.Src[15])<<8 | uint64(r.Key.Dst[15])
		seed = rng.Mix(seed + name + math.Float64bits(r.Bytes.Value))
	}
	items = make([]item, len(records))
	for i := range records {
		ofPackets, ofBytes := records[i].Packets.Value/packets/2, records[i].Bytes.Value/bytes/2
		size := ofPackets + ofBytes
		if ofPackets >= 0 && ofBytes >= 0 && size > 0 {
			items[i] = item{size: size, ofByte: ofBytes / size, mass: size}
		} else {
			size = 1 / float64(len(records))
			items[i] = item{size: size, mass: size, empty: true}
		}
	}
	return items, seed
}

// thresholdFor finds, by bisection, about the lowest threshold at which no draw can leave more than room records.
func thresholdFor(items []item, s *strata, room int) float64 {
	const rounding = 1e-6
	type load struct {
		size  float64
		count int
	}
	loads := make([]load, len(s.keeps))
	fits := func(threshold float64) bool {
		clear(loads)
		most := 0
		for i := range items {
			if items[i].size >= threshold {
				most++
				continue
			}
			load := &loads[s.of[i]]
			load.size += items[i].size
			load.count++
		}
		for _, load := range loads {
			most += min(load.count, int(load.size/threshold+rounding)+stratumRecords)
		}
		return most <= room
	}
	low, high := 1.0, 4.0 // all sizes add up to less than 2
	for i := range items {
		low = min(low, items[i].size)
	}
	for high > 1.01*low {
		middle := math.Sqrt(low) * math.Sqrt(high)
		if fits(middle) {
			high = middle
		} else {
			low = middle
		}
	}
	return high
}

// flight holds the records of a stratum whose mass is neither 0 nor the threshold yet.
type flight struct {
	open  [stratumRecords + 1]*item
	count int
}

// add moves mass between three records until one of them is settled. The move leaves their packets and their
// bytes the same in sum, and each one's mass the same on average.
func (f *flight) add(next *item, threshold float64, source *rng.Source) {
	f.open[f.count] = next
	f.count++
	if f.count < len(f.open) {
		return
	}
	a, b, c := f.open[0].ofByte, f.open[1].ofByte, f.open[2].ofByte
	direction := [3]float64{b - c, c - a, a - b}
	if a == b && b == c {
		direction = [3]float64{1, -1, 0}
	}
	forth, settledForth := f.reach(direction, 1, threshold)
	back, settledBack := f.reach(direction, -1, threshold)
	step, settled := forth, settledForth
	if source.Float()*(forth+back) > back {
		step, settled = -back, settledBack
	}
	f.count = 0
	for i, it := range f.open {
		it.mass += step * direction[i]
		switch {
		case it.mass <= 0 || i == settled && it.mass < threshold/2:
			it.mass = 0
		case it.mass >= threshold || i == settled:
			it.mass = threshold
		default:
			f.open[f.count] = it
			f.count++
		}
	}
}

// reach is how far the masses can move one way, and which of them stops the move.
func (f *flight) reach(direction [3]float64, sign, threshold float64) (step float64, settled int) {
	step = math.Inf(1)
	for i, it := range f.open {
		way := it.mass
		if sign*direction[i] > 0 {
			way = threshold - it.mass
		}
		far := way / math.Abs(direction[i])
		if far < step {
			step, settled = far, i
		}
	}
	return step, settled
}

// widen tells a span how much may now have left no record.
func widen(span *Span, records []Record, items []item, threshold float64) {
	var all, counted float64
	for i := range records {
		r := &records[i]
		all += r.Packets.Value
		if items[i].size >= threshold || items[i].empty {
			continue
		}
		span.Unit = max(span.Unit, r.Packets.Value*threshold/items[i].size)
		if r.Evidence&Counted != 0 || r.Packets.Variance == 0 {
			counted += r.Packets.Value
		}
	}
	most := max(span.Uncounted, all, span.Packets.Value+float64(span.Packets.Above))
	span.Uncounted = min(span.Uncounted+counted, most)
}

// reweigh drops the records that lost, and gives the others their weights.
func reweigh(records []Record, items []item, s *strata) []Record {
	pools := make([][2]pool, len(s.keeps))
	for i := range records {
		r, it, keeps := &records[i], &items[i], s.keeps[s.of[i]]
		if it.mass == it.size {
			continue
		}
		if keeps&^r.exactEnds() != 0 { // earlier thinning did move the sum that is kept from now on
			r.Packets.Variance, r.Packets.Thinning = r.Packets.Variance+r.Packets.Thinning, 0
			r.Bytes.Variance, r.Bytes.Thinning = r.Bytes.Variance+r.Bytes.Thinning, 0
		}
		r.Keeps = keeps
		r.Evidence &^= Calibrated | SparedSrc | SparedDst
		pools[s.of[i]][0].weigh(&r.Packets, it.mass/it.size)
		pools[s.of[i]][1].weigh(&r.Bytes, it.mass/it.size)
	}
	kept := records[:0]
	for i := range records {
		r, it := &records[i], &items[i]
		if it.mass == 0 {
			continue
		}
		if it.mass != it.size && r.Keeps != 0 {
			pools[s.of[i]][0].share(&r.Packets)
			pools[s.of[i]][1].share(&r.Bytes)
		}
		kept = append(kept, *r)
	}
	return kept
}

// pool adds up the amounts of a stratum that were reweighed, so that a host's variance can stay what it was.
// Otherwise a host whose surviving records happen to be exact ones would seem exact.
type pool struct {
	value, variance float64
}

func (p *pool) weigh(a *Amount, weight float64) {
	p.value += a.Value
	p.variance += float64(a.Variance)
	// This is Horvitz and Thompson's estimate. It is negative for the few weights below 1, which get their squared error.
	added := weight * (weight - 1)
	if weight < 1 {
		added = (1 - weight) * (1 - weight)
	}
	w := float32(weight)
	*a = Amount{
		Value: weight * a.Value, Variance: w * a.Variance, Thinning: w*a.Thinning + float32(added*a.Value*a.Value),
		Below: w * a.Below, Above: w * a.Above,
	}
}

// share moves variance between Variance and Thinning, whose sum is what every other question sees.
func (p *pool) share(a *Amount) {
	if p.value > 0 {
		share := float32(p.variance * a.Value / p.value)
		a.Variance, a.Thinning = share, max(0, a.Thinning+a.Variance-share)
	}
}
