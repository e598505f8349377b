package eval

import (
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/lab/eval/baseline"
	"github.com/sketchtap/sketchtap/lss"
	"github.com/sketchtap/sketchtap/packet"
)

const defaultThreshold = 128

// windowed is what LSS or Jellyfish makes of a trace.
type windowed struct {
	estimates       []float64
	buckets, tables int // bytes
}

func (t *trace) windowed(options lss.Options, threshold int) (w windowed, err error) {
	w.estimates, options.Flows = make([]float64, len(t.sizes)), lss.MaxFlows
	sketcher, err := lss.NewSketcher(options, func(window *lss.Window) {
		buckets, tables := window.Memory()
		w.buckets, w.tables = w.buckets+buckets, w.tables+tables
		for flow, hash := range t.hashes {
			w.estimates[flow] += window.Size(hash).Value
		}
	})
	if err != nil {
		return w, err
	}
	table, records := lss.NewTable(threshold), make([]lss.Record, 0, lss.MaxEvicted*packet.MaxBurst)
	ones := slices.Repeat([]uint32{1}, packet.MaxBurst)
	for _, hashes := range t.bursts() {
		sketcher.Add(table.Add(hashes, ones, records))
	}
	sketcher.Add(table.Flush(nil))
	sketcher.Close()
	return w, nil
}

// sketchTasks are the papers' three figures, over one axis.
type sketchTasks struct {
	trace                *trace
	size, entropy, heavy *figure
}

func (l *lab) sketchTasks(t *trace, name, against string, x axis) sketchTasks {
	return sketchTasks{
		t, l.figure(name+"-size", "Flow size error "+against, x, axis{"Mean relative error (ratio)", true}),
		l.figure(name+"-entropy", "Entropy error "+against, x, axis{"Relative error (ratio)", true}),
		l.figure(name+"-heavy", "Finding the largest 5% of flows "+against, x, f1Axis),
	}
}

// score knows that every flow exists, so no estimate is left below one packet.
func (f sketchTasks) score(series string, x float64, estimates []float64) {
	for flow := range estimates {
		estimates[flow] = max(1, estimates[flow])
	}
	sizes := f.trace.sizes
	heavyAt := nthLargest(sizes, len(sizes)/20)
	f.size.add(series, x, meanRelativeError(estimates, sizes))
	f.entropy.add(series, x, math.Abs(entropy(estimates)/entropy(sizes)-1))
	f.heavy.add(series, x, detect(estimates, heavyAt-0.5, sizes, heavyAt).f1())
}

func sketchName(o lss.Options) string {
	name := map[bool]string{false: "LSS", true: "Jellyfish"}[o.Jellyfish]
	if o.Linear {
		name += ", on sizes as published"
	}
	return name
}

func compareSketches(l *lab) {
	// The papers' windows are of this order, and a longer first one would be cut in two.
	t := l.trace.first(min(1<<22, max(len(l.trace.packets)/4, 1<<19)))
	l.note("One window of %d packets and %d flows, with clusters trained on that window. Every sketch is asked about every true flow. "+
		"The subflow table's 512 KB is left out. Other points have 30 clusters, subflows of 128 and a bucket for ten flows.", len(t.packets), len(t.sizes))
	sketchesAgainstMemory(l, t)
	byClusters := l.sketchTasks(t, "clusters", "against clusters", axis{"Clusters", true})
	byThreshold := l.sketchTasks(t, "threshold", "against the subflow threshold", axis{"Subflow threshold (packets)", true})
	for variant := range 4 {
		options := lss.DefaultOptions()
		options.Jellyfish, options.Linear = variant&1 != 0, variant&2 != 0
		for _, threshold := range []int{8, 32, 128, 512, 2048} {
			w, err := t.windowed(options, threshold)
			if l.failed(err) {
				return
			}
			byThreshold.score(sketchName(options), float64(threshold), w.estimates)
		}
		for _, options.Clusters = range []int{2, 5, 10, 30, 60} {
			w, err := t.windowed(options, defaultThreshold)
			if l.failed(err) {
				return
			}
			byClusters.score(sketchName(options), float64(options.Clusters), w.estimates)
		}
		l.progress(0.6 + 0.1*float64(variant+1))
	}
}

func sketchesAgainstMemory(l *lab, t *trace) {
	const bucketBytes = 16
	f, ratios := l.sketchTasks(t, "memory", "against memory", axis{"Memory (bytes)", true}), []float64{0.001, 0.01, 0.1, 0.3}
	for _, jellyfish := range []bool{false, true} {
		options := lss.DefaultOptions()
		options.Jellyfish = jellyfish
		for _, options.Buckets = range ratios {
			w, err := t.windowed(options, defaultThreshold)
			if l.failed(err) {
				return
			}
			f.score(sketchName(options)+", counting buckets only", float64(w.buckets), w.estimates)
			f.score(sketchName(options)+", with cuckoo tables", float64(w.buckets+w.tables), w.estimates)
		}
	}
	rivals := []struct {
		name  string
		build func(bytes int) baseline.Sketch
	}{
		{"Count-Min", baseline.CountMin}, {"conservative update", baseline.ConservativeUpdate},
		{"Count Sketch", baseline.CountSketch}, {"Space-Saving", baseline.SpaceSaving}, {"Elastic Sketch", baseline.Elastic},
	}
	for i, rival := range rivals {
		// The last two sizes are about what LSS and Jellyfish take in all.
		for _, ratio := range append(ratios, 0.75) {
			bytes := int(math.Ceil(ratio * float64(len(t.sizes)) * bucketBytes))
			sketch := rival.build(bytes)
			for _, hashes := range t.bursts() {
				for _, hash := range hashes {
					sketch.Add(hash)
				}
			}
			if f.score(rival.name, float64(bytes), t.estimates(sketch.Estimate)); l.stopped() {
				return
			}
		}
		l.progress(0.6 * float64(i+1) / float64(len(rivals)))
	}
}
