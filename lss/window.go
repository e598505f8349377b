package lss

import (
	"cmp"
	"iter"
	"slices"

	"github.com/sketchtap/sketchtap/internal/base/cuckoo"
)

// Estimate is a flow's size, with the variance that sharing buckets gives it.
type Estimate struct {
	Value, Variance float64
}

// Window is a sealed LSS or Jellyfish sketch. It never changes.
type Window struct {
	clusters []cluster
	total    uint64

	members *cuckoo.Table[uint8] // LSS: each flow's cluster

	tracker *cuckoo.Table[uint32] // Jellyfish: each flow's number of subflows
	filters []*filter
	// likeliest orders the clusters by their subflows. Each filter has false positives, and asking
	// the fullest first makes nearly all of those harmless.
	likeliest []int
}

func (w *Window) finish() *Window {
	for i := range w.clusters {
		w.clusters[i].seal()
	}
	return w.index()
}

func (w *Window) index() *Window {
	for i := range w.clusters {
		w.total += w.clusters[i].totals().sum
		if w.IsJellyfish() && w.filters[i].Len() > 0 {
			w.likeliest = append(w.likeliest, i)
		}
	}
	slices.SortStableFunc(w.likeliest, func(a, b int) int { return cmp.Compare(w.filters[b].Len(), w.filters[a].Len()) })
	return w
}

// IsJellyfish tells the two kinds apart.
func (w *Window) IsJellyfish() bool { return w.tracker != nil }

// Total is the exact sum of all values.
func (w *Window) Total() uint64 { return w.total }

// Flows is the number of flows. It misses the one in about 16,000 that was taken for another.
func (w *Window) Flows() int {
	if w.IsJellyfish() {
		return w.tracker.Len()
	}
	return w.members.Len()
}

// Memory returns the bytes of the buckets, which is what the papers count, and of the cuckoo tables.
func (w *Window) Memory() (buckets, tables int) {
	for i := range w.clusters {
		buckets += 16 * len(w.clusters[i].buckets)
	}
	if !w.IsJellyfish() {
		return buckets, w.members.Bytes()
	}
	for _, f := range w.filters {
		tables += f.Bytes()
	}
	return buckets, tables + w.tracker.Bytes()
}

// Size estimates a flow. It is zero for one that was not seen, but for one in about 8,000 of those.
func (w *Window) Size(hash uint64) Estimate {
	if w.IsJellyfish() {
		if id := w.tracker.ID(hash); w.tracker.Find(id) != nil {
			return w.sumSubflows(id, *w.tracker.Find(id))
		}
	} else if id := w.members.ID(hash); w.members.Find(id) != nil {
		return w.clusters[*w.members.Find(id)].estimate(uint64(id))
	}
	return Estimate{}
}

func (w *Window) sumSubflows(id cuckoo.ID, subflows uint32) (sum Estimate) {
	for number := range subflows {
		key := subflowKey(id, number+1)
		for _, class := range w.likeliest {
			if members := w.filters[class]; members.Find(members.ID(key)) != nil {
				e := w.clusters[class].estimate(key)
				sum.Value, sum.Variance = sum.Value+e.Value, sum.Variance+e.Variance
				break
			}
		}
	}
	return sum
}

// Sizes yields the estimate of every flow, without its key: the size distribution.
func (w *Window) Sizes() iter.Seq[Estimate] {
	return func(yield func(Estimate) bool) {
		if w.IsJellyfish() {
			for id, subflows := range w.tracker.All() {
				if !yield(w.sumSubflows(id, *subflows)) {
					return
				}
			}
			return
		}
		for id, class := range w.members.All() {
			if !yield(w.clusters[*class].estimate(uint64(id))) {
				return
			}
		}
	}
}
