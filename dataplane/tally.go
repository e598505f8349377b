package dataplane

import (
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

const (
	tallyWays    = 8
	tallyBuckets = report.MaxTallied / tallyWays
)

// tallyTable counts samples by flow. Each bucket is a Space-Saving summary of its own: a new
// flow takes the place of the smallest. That never pauses, as pruning one big table would.
type tallyTable struct {
	buckets [tallyBuckets]struct {
		hashes   [tallyWays]uint64
		ceilings [tallyWays]uint64 // samples counted plus samples that may have been missed
	}
	flows  [tallyBuckets][tallyWays]report.Tallied // in samples, not yet scaled
	latest [tallyBuckets][tallyWays]uint32         // the identity of each flow's last sample
	floor  uint64                                  // the highest ceiling that was pushed out

	evicted *reservoir
}

func (t *tallyTable) add(hash, identity uint64, key packet.Key, length uint32) {
	index := hash % tallyBuckets
	bucket := &t.buckets[index]
	way, found := 0, false
	for w, ceiling := range &bucket.ceilings {
		if bucket.hashes[w] == hash && ceiling != 0 {
			way, found = w, true
			break
		}
		if ceiling < bucket.ceilings[way] {
			way = w
		}
	}
	flow := &t.flows[index][way]
	if !found {
		if bucket.ceilings[way] != 0 {
			t.evicted.add(flow)
		}
		t.floor = max(t.floor, bucket.ceilings[way])
		bucket.hashes[way] = hash
		*flow = report.Tallied{Key: key, Missed: bucket.ceilings[way], Shortest: length}
	} else if t.latest[index][way] == uint32(identity) {
		flow.Repeats++
	}
	t.latest[index][way] = uint32(identity)
	bucket.ceilings[way]++
	flow.Packets++
	flow.Bytes += uint64(length)
	flow.Shortest, flow.Longest = min(flow.Shortest, length), max(flow.Longest, length)
}

func (t *tallyTable) drain(sampler string, rate int) report.Tally {
	tally := report.Tally{Floor: t.floor}
	for index := range t.buckets {
		for way, ceiling := range &t.buckets[index].ceilings {
			if ceiling != 0 {
				tally.Flows = append(tally.Flows, t.flows[index][way])
			}
		}
	}
	clear(t.buckets[:])
	t.floor = 0
	tally = tally.Scaled(sampler, rate)
	rows, weight := t.evicted.drain(rate)
	tally.Evicted, tally.EvictedWeight = rows, float64(weight)
	tally.Sort()
	return tally
}
