package sum

import (
	"cmp"
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

// table has a cell for each group. It is an open hash table, which is several times as quick here as a map.
type table struct {
	slots []uint64 // the upper half of a hash, and one more than an index
	keys  []traffic.GroupKey
	cells []cell
}

// find returns where a group is or would be, and its index or -1.
func (t *table) find(key *traffic.GroupKey, hash uint64) (slot uint64, index int) {
	if len(t.slots) == 0 {
		return 0, -1
	}
	mask := uint64(len(t.slots) - 1)
	for slot = hash >> 32 & mask; t.slots[slot] != 0; slot = (slot + 1) & mask {
		if index = int(uint32(t.slots[slot])) - 1; t.slots[slot]>>32 == hash>>32 && t.keys[index] == *key {
			return slot, index
		}
	}
	return slot, -1
}

// get is nil for a group that has no record.
func (t *table) get(key traffic.GroupKey) *cell {
	if _, index := t.find(&key, key.Hash()); index >= 0 {
		return &t.cells[index]
	}
	return nil
}

// place adds the group if it is new. The cell is good until the next call.
func (t *table) place(key *traffic.GroupKey, hash uint64) *cell {
	if 2*len(t.keys) >= len(t.slots) {
		t.grow()
	}
	slot, index := t.find(key, hash)
	if index < 0 {
		index = len(t.keys)
		t.keys, t.cells = append(t.keys, *key), append(t.cells, cell{})
		t.slots[slot] = hash>>32<<32 | uint64(index+1)
	}
	return &t.cells[index]
}

func (t *table) grow() {
	old := t.slots
	t.slots = make([]uint64, max(256, 4*len(old)))
	t.keys, t.cells = slices.Grow(t.keys, len(t.slots)/2-len(t.keys)), slices.Grow(t.cells, len(t.slots)/2-len(t.cells))
	mask := uint64(len(t.slots) - 1)
	for _, entry := range old {
		slot := entry >> 32 & mask
		for entry != 0 && t.slots[slot] != 0 {
			slot = (slot + 1) & mask
		}
		t.slots[slot] |= entry
	}
}

func (t *table) merge(other *table) {
	for i := range other.keys {
		t.place(&other.keys[i], other.keys[i].Hash()).merge(&other.cells[i], 1)
	}
}

// groups are the sums of a grouping: all of them, or where those are too many the largest and a sample of the rest.
type groups struct {
	*table
	findings
	// floor is the most that a group can have and be left out.
	floor float64
}

const (
	// maxGroups is how many a worker's table takes, unless more rows are asked for.
	maxGroups = 1 << 17
	// With more, groups are first added up in so many buckets, by hash. One in rivalEvery is then kept whatever its size.
	buckets, rivalEvery = 1 << 21, 64
)

// sumGroups keeps at least the given number of the largest groups, or if share is not 0 all that have it of the total.
func (q *reading) sumGroups(newGrouping func() grouping, rows int, share float64) (g groups, err error) {
	var workers []*groupSummer
	g.findings, err = q.scan(newGrouping, func() visitor {
		w := &groupSummer{reading: q, room: max(maxGroups, 2*rows)}
		workers = append(workers, w)
		return w.add
	})
	first := workers[0]
	g.table = &first.table
	if !slices.ContainsFunc(workers, func(w *groupSummer) bool { return w.buckets != nil }) || err != nil {
		for _, w := range workers[1:] {
			g.merge(&w.table)
		}
		return g, err
	}

	first.spill()
	for _, w := range workers[1:] {
		w.spill()
		for i, value := range w.buckets {
			first.buckets[i] += value
		}
	}
	// A group is no larger than its bucket.
	const spare, rounding = 1 << 13, 0.999
	floor := max(highest(first.buckets, 2*rows+spare), float32(rounding*share*q.sizeOfAll(&g.total)))
	g.floor = float64(floor)
	reaches := new([buckets / 64]uint64) // fits the cache, as the buckets do not
	for i, value := range first.buckets {
		if value >= floor {
			reaches[i/64] |= 1 << (i % 64)
		}
	}
	g.table, err = q.sumOnly(newGrouping, func(_ *traffic.GroupKey, hash uint64) bool {
		return reaches[hash%buckets/64]>>(hash%64)&1 != 0 || isRival(hash)
	})
	return g, err
}

func isRival(hash uint64) bool { return hash/buckets%rivalEvery == 0 }

// sizeOfAll is what the filter picks, by the measure that rows are ranked by.
func (q *reading) sizeOfAll(total *cell) float64 {
	switch {
	case !q.Filter.IsEmpty():
		return total.by(q.By).value
	case q.By == "bytes":
		return q.all.Bytes.Value
	}
	return q.all.Packets.Value
}

// highest is about the value that so many reach, and above 0. It sorts a histogram, and not the values.
func highest(values []float32, count int) float32 {
	const dropped = 16 // bits of each value
	reach := make([]int32, 1<<(32-dropped))
	for _, value := range values {
		reach[math.Float32bits(value)>>dropped]++
	}
	bin := len(reach) - 1
	for ; bin > 1 && count > int(reach[bin]); bin-- {
		count -= int(reach[bin])
	}
	if int(reach[bin]) > count+maxGroups { // ties
		bin++
	}
	return math.Float32frombits(uint32(bin) << dropped)
}

func (q *reading) sumOnly(newGrouping func() grouping, wanted func(key *traffic.GroupKey, hash uint64) bool) (*table, error) {
	var tables []*table
	_, err := q.scan(newGrouping, func() visitor {
		t := new(table)
		tables = append(tables, t)
		return func(r *record.Record, belongs traffic.Truth, groups []traffic.GroupKey) {
			for i := range groups {
				if hash := groups[i].Hash(); wanted(&groups[i], hash) {
					t.place(&groups[i], hash).add(r, belongs, q.keeps)
				}
			}
		}
	})
	for _, t := range tables[1:] {
		tables[0].merge(t)
	}
	return tables[0], err
}

// groupSummer fills a table until it has no more room, and buckets from then on.
type groupSummer struct {
	*reading
	table
	room    int
	buckets []float32
	waiting []addend
}

// An addend waits for its bucket with others, so that their misses of the cache overlap.
type addend struct {
	bucket uint32
	value  float32
}

const mostWaiting = 512

func (w *groupSummer) addLater(hash uint64, value float64) {
	w.waiting = append(w.waiting, addend{uint32(hash % buckets), float32(value)})
	if len(w.waiting) == mostWaiting {
		w.addWaiting()
	}
}

func (w *groupSummer) addWaiting() {
	for _, a := range w.waiting {
		w.buckets[a.bucket] += a.value
	}
	w.waiting = w.waiting[:0]
}

func (w *groupSummer) add(r *record.Record, belongs traffic.Truth, groups []traffic.GroupKey) {
	for i := range groups {
		hash := groups[i].Hash()
		switch {
		case w.buckets == nil:
			w.place(&groups[i], hash).add(r, belongs, w.keeps)
		case belongs != traffic.Yes:
		case w.By == "bytes":
			w.addLater(hash, r.Bytes.Value)
		default:
			w.addLater(hash, r.Packets.Value)
		}
	}
	if len(w.keys) >= w.room {
		w.spill()
	}
}

func (w *groupSummer) spill() {
	if w.buckets == nil {
		w.buckets = make([]float32, buckets)
	}
	w.addWaiting()
	for i := range w.keys {
		w.buckets[w.keys[i].Hash()%buckets] += float32(w.cells[i].by(w.By).value)
	}
	w.table = table{}
}

// contest is between the groups that picks lets through.
func (g *groups) contest(by string, picks func(*traffic.GroupKey) bool) *interval.Contest {
	var values []float64
	for i := range g.cells {
		if sampled := g.cells[i].by(by).sampled; sampled > 0 && (g.floor == 0 || isRival(g.keys[i].Hash())) && (picks == nil || picks(&g.keys[i])) {
			values = append(values, sampled)
		}
	}
	if g.floor > 0 {
		return interval.NewContest(values, rivalEvery)
	}
	return interval.NewContest(values, 1)
}

// luck is the share of a cell's sampled part that it may owe to having been chosen from its rivals.
func (c *cell) luck(a allowance, rivals *interval.Contest, by string) float64 {
	m := c.by(by)
	if m.sampled == 0 {
		return 0
	}
	variance, _ := m.afterFit(a, a.Packets, a.FittedPackets, 0)
	if by == "bytes" {
		variance, _ = m.afterFit(a, a.Bytes, a.FittedBytes, 0)
	}
	return 1 - rivals.Low(m.sampled, variance, c.least*m.sampled/max(c.packets.sampled, 1e-9))
}

// ranked lists the indexes of the best scores that are above 0, best first, and ties in the order of their keys.
func ranked(keys []traffic.GroupKey, rows int, scoreOf func(int) float64) []int {
	type entry struct {
		score float64
		index int
	}
	order := func(a, b entry) int {
		if a.score != b.score {
			return cmp.Compare(b.score, a.score)
		}
		return keys[a.index].Compare(keys[b.index])
	}
	var best []entry
	last := entry{score: 0.5, index: -1}
	for i := 0; i < len(keys) && rows > 0; i++ {
		e := entry{math.Round(scoreOf(i)), i}
		if e.score < last.score || e.score == last.score && order(e, last) > 0 {
			continue
		}
		best = append(best, e)
		if len(best) > 2*rows+64 {
			slices.SortFunc(best, order)
			best, last = best[:rows], best[rows-1]
		}
	}
	slices.SortFunc(best, order)
	indexes := make([]int, min(rows, len(best)))
	for i := range indexes {
		indexes[i] = best[i].index
	}
	return indexes
}
