package lss

import (
	"math"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/sketchtap/sketchtap/countmin"
	"github.com/sketchtap/sketchtap/internal/base/cuckoo"
	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
)

func TestThePapersExample(t *testing.T) {
	m := newModel([]class{{centre: 15}, {centre: 80}}, scaleOf(true))
	l := &openLSS{model: m, clusters: []cluster{{buckets: make([]bucket, 1)}, {buckets: make([]bucket, 1)}}, sizes: cuckoo.New[uint64](8)}
	l.add(Record{rng.Mix(1), 83})
	l.add(Record{rng.Mix(5), 60})
	if w, _ := l.seal(); l.clusters[1].buckets[0] != (bucket{143, 2}) || w.Size(rng.Mix(5)).Value != 71.5 {
		t.Errorf("got %+v", l.clusters)
	}
}

func TestPartitionIsOptimal(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		points := rapid.SliceOfNDistinct(rapid.Map(rapid.IntRange(0, 99), func(i int) float64 { return float64(i) }), 1, 10, rapid.ID).Draw(t, "points")
		slices.Sort(points)
		weights := rapid.SliceOfN(rapid.Float64Range(1, 50), len(points), len(points)).Draw(t, "weights")
		k := rapid.IntRange(1, len(points)).Draw(t, "k")
		cost := func(starts []int) (sum float64) {
			for i, from := range starts {
				to := append(starts[1:len(starts):len(starts)], len(points))[i]
				var weight, mean float64
				for j := from; j < to; j++ {
					weight, mean = weight+weights[j], mean+weights[j]*points[j]
				}
				for j := from; j < to; j++ {
					sum += weights[j] * (points[j] - mean/weight) * (points[j] - mean/weight)
				}
			}
			return sum
		}
		got := cost(partition(points, weights, k))
		for splits := range 1 << (len(points) - 1) {
			starts := []int{0}
			for i := 1; i < len(points); i++ {
				if splits>>(i-1)&1 != 0 {
					starts = append(starts, i)
				}
			}
			if len(starts) == k && cost(starts) < got-1e-6 {
				t.Fatalf("%v costs %v, less than %v", starts, cost(starts), got)
			}
		}
	})
}

func TestNothingIsLostThroughMovesAndFullTables(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		options := DefaultOptions()
		options.Jellyfish, options.Linear = rapid.Bool().Draw(t, "jellyfish"), rapid.Bool().Draw(t, "linear")
		options.Flows, options.Clusters = rapid.IntRange(1, 6000).Draw(t, "window"), rapid.IntRange(1, 40).Draw(t, "clusters")
		var added, sealed uint64
		sketcher, _ := NewSketcher(options, func(w *Window) {
			var keys uint64
			for i := range w.clusters {
				keys += w.clusters[i].totals().count
			}
			if sealed += w.Total(); w.Flows() > options.Flows || !options.Jellyfish && int(keys) != w.Flows() {
				t.Fatalf("the buckets count %d keys for %d flows", keys, w.Flows())
			}
		})
		source := rng.Source(rapid.Uint64().Draw(t, "seed"))
		for range 3 { // each period is unlike the one that its model comes from
			flows, largest := rapid.Uint64Range(1, 9000).Draw(t, "flows"), uint64(1)<<rapid.IntRange(0, 40).Draw(t, "bits")
			for range min(rapid.IntRange(0, 9000).Draw(t, "records"), 40*options.Flows) {
				r := Record{rng.Mix(source.Below(flows)), 1 + source.Below(largest)}
				sketcher.Add([]Record{r})
				added += r.Value
			}
			if sketcher.Close(); sealed != added {
				t.Fatalf("%d went in, and the windows hold %d", added, sealed)
			}
		}
	})
}

func TestSubflowsAddUpAndEndInTime(t *testing.T) {
	table, source, want, got := NewTable(128), rng.Source(1), map[uint64]uint64{}, map[uint64]uint64{}
	take := func(records []Record) {
		for _, r := range records {
			if got[r.Hash] += r.Value; r.Value == 0 || r.Value > 128*1500 {
				t.Fatalf("got %+v", r)
			}
		}
	}
	out := make([]Record, 0, 256)
	for range 300_000 {
		hash, length := rng.Mix(source.Below(1+source.Below(2)*100_000)), uint32(1+source.Below(1500))
		want[hash] += uint64(length)
		take(table.Add([]uint64{hash}, []uint32{length}, out))
	}
	for tick := uint16(1); tick <= TicksToExpire; tick++ {
		if len(got) == len(want) {
			t.Errorf("everything has expired by tick %d", tick-1)
		}
		for range tableEntries / cap(out) {
			take(table.Expire(tick, out))
		}
	}
	for hash, bytes := range want {
		if got[hash] != bytes {
			t.Fatalf("a flow of %d bytes has subflows of %d", bytes, got[hash])
		}
	}
}

// window sketches one period of heavy-tailed traffic, through the subflow table and the wire.
func window(t *testing.T, sketcher *Sketcher, emitted *[]*Window, seed uint64) (hashes []uint64, sizes map[uint64]float64) {
	traffic, table, out := synth.Defaults(), NewTable(128), make([]Record, 0, 2)
	traffic.Seed, traffic.Packets, sizes, *emitted = seed, 4_000_000, map[uint64]float64{}, nil
	for p := range traffic.Traffic() {
		hashes, sizes[p.FlowID] = append(hashes, p.FlowID), sizes[p.FlowID]+1
		sketcher.Add(table.Add([]uint64{p.FlowID}, []uint32{1}, out))
	}
	sketcher.Add(table.Flush(nil))
	sketcher.Close()
	data, err := (*emitted)[0].MarshalBinary()
	if len(*emitted) != 1 || len(sizes) < 300_000 || err != nil || (*emitted)[0].UnmarshalBinary(data) != nil {
		t.Fatalf("%d flows in %d windows: %v", len(sizes), len(*emitted), err)
	}
	return hashes, sizes
}

func meanRelativeError(sizes map[uint64]float64, estimate func(hash uint64) float64) (sum float64) {
	for hash, size := range sizes {
		sum += math.Abs(estimate(hash)/size - 1)
	}
	return sum / float64(len(sizes))
}

// countMinError gives Count-Min at least the memory, at 4 bytes a counter.
func countMinError(hashes []uint64, sizes map[uint64]float64, bytes int) float64 {
	const depth = 3
	sketch, _ := countmin.New(depth, 1<<int(math.Ceil(math.Log2(float64(bytes)/4/depth))))
	sketch.Add(hashes)
	summary := sketch.Summary()
	return meanRelativeError(sizes, func(hash uint64) float64 { return float64(summary.Estimate(hash)) })
}

func TestAccuracy(t *testing.T) {
	for jellyfish, target := range map[bool]float64{false: 0.01, true: 0.005} {
		options := DefaultOptions()
		options.Jellyfish = jellyfish
		var emitted []*Window
		sketcher, _ := NewSketcher(options, func(w *Window) { emitted = append(emitted, w) })
		for seed := range uint64(2) { // with no model, and with that of other traffic
			hashes, sizes := window(t, sketcher, &emitted, seed)
			w := emitted[0]
			buckets, tables := w.Memory()
			got := meanRelativeError(sizes, func(hash uint64) float64 { return w.Size(hash).Value })
			rival := countMinError(hashes, sizes, buckets)
			encoded, _ := w.MarshalBinary()
			t.Logf("jellyfish %v, window %d, %d flows: error %.4f in %d + %d kB, encoded in %d; Count-Min has %.2f in the buckets' memory, and %.2f in all",
				jellyfish, seed+1, len(sizes), got, buckets/1000, tables/1000, len(encoded)/1000, rival, countMinError(hashes, sizes, buckets+tables))
			if got > target || rival < 1000*got || math.Abs(float64(w.Flows())/float64(len(sizes))-1) > 2e-4 {
				t.Errorf("off target, with %d flows counted", w.Flows())
			}
		}
	}
}

func FuzzWindow(f *testing.F) {
	for _, jellyfish := range []bool{false, true} {
		sketcher, _ := NewSketcher(Options{Jellyfish: jellyfish, Flows: 9, Clusters: 2, Buckets: 1}, func(w *Window) {
			data, _ := w.MarshalBinary()
			f.Add(data)
		})
		sketcher.Add([]Record{{rng.Mix(1), 5}, {rng.Mix(2), 90}, {rng.Mix(1), 1}})
		sketcher.Close()
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var w Window
		if w.UnmarshalBinary(data) != nil {
			return
		}
		if flows := len(slices.Collect(w.Sizes())); flows != w.Flows() || math.IsNaN(w.Size(rng.Mix(1)).Variance) {
			t.Errorf("%d sizes for %d flows", flows, w.Flows())
		}
	})
}
