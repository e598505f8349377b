package lss

import "github.com/sketchtap/sketchtap/internal/base/cuckoo"

// openWindow is a sketch that still takes records.
type openWindow interface {
	// add may be called only while the window is not full.
	add(Record)
	full() bool
	flows() int
	// seal also returns the values to train the next model on.
	seal() (*Window, histogram)
}

// openLSS keeps each flow's live size, so that it can move the flow to the right cluster as it grows.
type openLSS struct {
	model    *model
	clusters []cluster
	sizes    *cuckoo.Table[uint64]
}

func (l *openLSS) full() bool { return l.sizes.Full() }
func (l *openLSS) flows() int { return l.sizes.Len() }

// add picks buckets by the table's ID rather than the hash, so that two flows which the table
// takes for one also move as one.
func (l *openLSS) add(r Record) {
	id, size := l.sizes.ID(r.Hash), r.Value
	if live := l.sizes.Find(id); live == nil {
		l.sizes.Insert(id, size)
	} else {
		left := l.clusters[l.model.classOf(*live)].bucket(uint64(id))
		left.sum, left.count = left.sum-*live, left.count-1
		*live += r.Value
		size = *live
	}
	joined := l.clusters[l.model.classOf(size)].bucket(uint64(id))
	joined.sum, joined.count = joined.sum+size, joined.count+1
}

func (l *openLSS) seal() (*Window, histogram) {
	values := histogram{}
	for _, size := range l.sizes.All() {
		values[*size]++
	}
	for size, count := range values {
		l.clusters[l.model.classOf(size)].squares += float64(count) * float64(size) * float64(size)
	}
	members := cuckoo.Convert(l.sizes, func(size uint64) uint8 { return uint8(l.model.classOf(size)) })
	return (&Window{clusters: l.clusters, members: members}).finish(), values
}
