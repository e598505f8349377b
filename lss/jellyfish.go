package lss

import (
	"math"

	"github.com/sketchtap/sketchtap/internal/base/cuckoo"
	"github.com/sketchtap/sketchtap/internal/base/rng"
)

// filter is the set of a cluster's subflows.
type filter = cuckoo.Table[struct{}]

// openJellyfish puts each subflow in its cluster for good, and numbers a flow's subflows.
type openJellyfish struct {
	model    *model
	clusters []cluster
	tracker  *cuckoo.Table[uint32]
	filters  []*filter
	values   histogram
	isFull   bool
}

// subflowKey comes from the tracker's ID, so that a window can walk its flows without their keys.
func subflowKey(id cuckoo.ID, number uint32) uint64 {
	return rng.Mix(rng.Mix(uint64(id)) + uint64(number)*rng.Golden)
}

func (j *openJellyfish) full() bool { return j.isFull }
func (j *openJellyfish) flows() int { return j.tracker.Len() }

func (j *openJellyfish) add(r Record) {
	id, number := j.tracker.ID(r.Hash), uint32(1)
	if subflows := j.tracker.Find(id); subflows == nil {
		j.tracker.Insert(id, number)
	} else {
		*subflows++
		number = *subflows
	}
	key, class := subflowKey(id, number), j.model.classOf(r.Value)
	b, members := j.clusters[class].bucket(key), j.filters[class]
	b.sum, b.count = b.sum+r.Value, b.count+1
	members.Insert(members.ID(key), struct{}{})
	j.values[r.Value]++
	j.isFull = members.Full() || j.tracker.Full() || number == math.MaxUint32
}

func (j *openJellyfish) seal() (*Window, histogram) {
	for value, count := range j.values {
		j.clusters[j.model.classOf(value)].squares += float64(count) * float64(value) * float64(value)
	}
	return (&Window{clusters: j.clusters, tracker: j.tracker, filters: j.filters}).finish(), j.values
}
