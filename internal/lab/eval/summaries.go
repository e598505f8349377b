package eval

import (
	"math"
	"math/bits"

	"github.com/sketchtap/sketchtap/countmin"
	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/kmv"
)

var (
	sentAxis      = axis{"Sent to the collector (bytes)", true}
	meanErrorAxis = axis{"Mean relative error (ratio)", true}
)

func compareSummaries(l *lab) {
	t := l.trace.first(1 << 20)
	l.note("The first %d packets, with %d flows. Each flow passes one node, and node i gets a share of about 1/i² (Count-Min) or 1/i (KMV).",
		len(t.packets), len(t.sizes))
	for i, part := range []func(*lab, *trace) error{compareCompression, compareWidths, compareHashShares} {
		if l.failed(part(l, t)) {
			return
		}
		l.progress(float64(i+1) / 3)
	}
}

// countMins counts each flow at the node that nodeOf names.
func (t *trace) countMins(nodes, width int, nodeOf func(hash uint64) int) ([]*countmin.Summary, error) {
	summaries := make([]*countmin.Summary, nodes)
	for node := range summaries {
		sketch, err := countmin.New(dataplane.CountMinDepth, width)
		if err != nil {
			return nil, err
		}
		for _, hashes := range t.bursts() {
			own := hashes[:0]
			for _, hash := range hashes {
				if nodeOf(hash) == node {
					own = append(own, hash)
				}
			}
			sketch.Add(own)
		}
		summaries[node] = sketch.Summary()
	}
	return summaries, nil
}

// plotSum scores what a collector makes of the summaries.
func (t *trace) plotSum(f *figure, series string, summaries ...*countmin.Summary) {
	total, bytes := summaries[0], summaries[0].Bytes()
	for _, summary := range summaries[1:] {
		total, bytes = countmin.Sum(total, summary), bytes+summary.Bytes()
	}
	f.add(series, float64(bytes), meanRelativeError(t.estimates(func(hash uint64) float64 { return float64(total.Estimate(hash)) }), t.sizes))
}

// roomyWidth has a column or two for each flow.
func (t *trace) roomyWidth() int { return max(256, 1<<bits.Len(uint(len(t.sizes)))) }

func compareCompression(l *lab, t *trace) error {
	f, oneNode := l.figure("compression", "Count-Min, made smaller in three ways", sentAxis, meanErrorAxis), func(uint64) int { return 0 }
	wide, err := t.countMins(1, t.roomyWidth(), oneNode)
	if err != nil {
		return err
	}
	for width := t.roomyWidth() / 32; width < t.roomyWidth(); width *= 2 {
		narrow, err := t.countMins(1, width, oneNode)
		if err != nil {
			return err
		}
		t.plotSum(f, "counted at that width", narrow...)
		t.plotSum(f, "Maximum Merging", wide[0].MaxMerge(width))
		t.plotSum(f, "CM-SKTC", wide[0].Compress(width))
		t.plotSum(f, "CM-SKTC", wide[0].Compress(width*3/2))
	}
	return nil
}

func compareWidths(l *lab, t *trace) error {
	const nodes = 10
	f := l.figure("ta-cm", "Count-Min from 10 nodes with skewed loads", sentAxis, meanErrorAxis)
	for even := t.roomyWidth() / 64; even <= t.roomyWidth()/2; even *= 2 {
		origin := dataplane.CountMinEnlarged * even // as an agent counts
		summaries, err := t.countMins(nodes, origin, func(hash uint64) int {
			source := rng.Source(hash)
			return int(1/(1-source.Float()*nodes/(nodes+1.001))) - 1
		})
		if err != nil {
			return err
		}
		var volumes []uint64
		for _, summary := range summaries {
			volumes = append(volumes, summary.Total())
		}
		var merged, evenly, aware []*countmin.Summary
		for node, width := range countmin.Widths(volumes, even, origin) {
			s := summaries[node]
			merged, evenly, aware = append(merged, s.MaxMerge(even)), append(evenly, s.Compress(even)), append(aware, s.Compress(width))
		}
		t.plotSum(f, "even shares, Maximum Merging", merged...)
		t.plotSum(f, "even shares, CM-SKTC", evenly...)
		t.plotSum(f, "TA-CM", aware...)
	}
	return nil
}

func compareHashShares(l *lab, t *trace) error {
	const nodes, runs, hashBytes = 200, 40, 8
	f := l.figure("ta-kmv", "Flows counted by KMV from 200 nodes, k from 64 to 1024", sentAxis, axis{"RMS error of 40 runs (%)", true})
	names := []string{"k hashes from every node", "k ln k hashes, shared evenly", "TA-KMV"}
	for k := 64; k <= 1024; k *= 2 {
		var squares, bytes [3]float64
		for run := range runs {
			summaries, counts, err := t.kmvs(nodes, kmv.Budget(k), l.seeded(run))
			if err != nil {
				return err
			}
			shares := kmv.Shares(counts, k)
			for way := range names {
				cut := make([]*kmv.Summary, nodes)
				for node, summary := range summaries {
					cut[node] = summary.Cut([]int{k, max(3, kmv.Budget(k)/nodes), shares[node]}[way])
					bytes[way] += float64(hashBytes*cut[node].Len()) / runs
				}
				all := cut[0]
				for _, summary := range cut[1:] {
					all = kmv.Union(all, summary)
				}
				count, _, _ := all.Count()
				relative := count/float64(len(t.sizes)) - 1
				squares[way] += relative * relative / runs
			}
		}
		for way, name := range names {
			f.add(name, bytes[way], 100*math.Sqrt(squares[way]))
		}
	}
	return nil
}

// kmvs returns each node's summary and own count. A flow's repeats change nothing, so it is added once.
func (t *trace) kmvs(nodes, size int, seed uint64) (summaries []*kmv.Summary, counts []float64, err error) {
	hashes := make([][]uint64, nodes)
	for _, hash := range t.hashes {
		source := rng.Source(hash)
		node := min(int(math.Pow(float64(nodes+1), source.Float())), nodes) - 1
		hashes[node] = append(hashes[node], rng.Mix(hash^seed))
	}
	sketch, err := kmv.New(size)
	if err != nil {
		return nil, nil, err
	}
	for _, own := range hashes {
		sketch.Reset()
		sketch.Add(own)
		summary := sketch.Summary()
		count, _, _ := summary.Count()
		summaries, counts = append(summaries, summary), append(counts, count)
	}
	return summaries, counts, nil
}
