package eval

import (
	"errors"
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/base/rng"
)

// The AROMA paper's definitions.
const (
	heavyShare     = 0.001
	spreaderPeers  = 1000
	aboutSpreaders = 50 // what a shorter trace's threshold is lowered to find
)

const (
	aromaAlone  = "AROMA alone"
	withSampler = "AROMA and the 1 in 1,000 sampler"
	ideal       = "an ideal sample of that size"
)

var (
	rmseAxis  = axis{"RMSE over all flows (packets)", true}
	f1Axis    = axis{"F1 (0 to 1)", false}
	wmrdAxis  = axis{"WMRD (0 to 2)", true}
	slotsAxis = axis{"Slots in each sample", true}
)

// tasks are the paper's four figures, over one axis.
type tasks struct {
	rmse, heavy, spreaders, distribution *figure
}

func (l *lab) tasks(name, against string, x axis) tasks {
	return tasks{
		l.figure(name+"-rmse", "Flow size error "+against, x, rmseAxis),
		l.figure(name+"-heavy", "Heavy hitters "+against, x, f1Axis),
		l.figure(name+"-spreaders", "Superspreaders "+against, x, f1Axis),
		l.figure(name+"-wmrd", "Flow size distribution error "+against, x, wmrdAxis),
	}
}

// means gathers the runs of one point.
type means struct {
	order  []meanKey
	values map[meanKey][]float64
}

type meanKey struct {
	figure *figure
	series string
}

func (m *means) add(f *figure, series string, value float64) {
	key := meanKey{f, series}
	if m.values == nil {
		m.values = map[meanKey][]float64{}
	}
	if m.values[key] == nil {
		m.order = append(m.order, key)
	}
	m.values[key] = append(m.values[key], value)
}

func (m *means) plotAt(x float64) {
	for _, key := range m.order {
		key.figure.add(key.series, x, sum(m.values[key])/float64(len(m.values[key])))
	}
}

// truth is a trace with what the tasks are scored against.
type truth struct {
	*trace
	sources      sources
	spreaderAt   float64
	distribution histogram
}

func truthOf(t *trace) truth {
	s := t.sources()
	return truth{t, s, max(2, min(spreaderPeers, nthLargest(s.peers, aboutSpreaders))), histogramOf(t.sizes, 1)}
}

func (t truth) scoreSizes(m *means, f tasks, series string, estimates []float64) {
	m.add(f.rmse, series, rmse(estimates, t.sizes))
	m.add(f.heavy, series, detect(estimates, heavyShare*t.total(), t.sizes, heavyShare*t.total()).f1())
}

// score measures the trace once, and asks the production queries.
func (t truth) score(m *means, f tasks, network topology, slots int, seed uint64) error {
	a, err := t.measure(network, slots, seed)
	if err != nil {
		return err
	}
	alone, aloneErr := a.flowSizes("aroma")
	best, bestErr := a.flowSizes("")
	peers, peersErr := a.peers(t.sources)
	distribution, distributionErr := a.sizeDistribution()
	t.scoreSizes(m, f, aromaAlone, alone)
	t.scoreSizes(m, f, withSampler, best)
	m.add(f.spreaders, aromaAlone, detect(peers, t.spreaderAt, t.sources.peers, t.spreaderAt).f1())
	m.add(f.distribution, aromaAlone, wmrd(distribution, t.distribution))
	return errors.Join(aloneErr, bestErr, peersErr, distributionErr)
}

// thinned keeps each unit of the counts with one chance, and scales them back by the true one.
func thinned(counts []float64, keep int, source *rng.Source) []float64 {
	chance := float64(keep) / sum(counts)
	if chance >= 1 {
		return slices.Clone(counts)
	}
	gaps, estimates := rng.NewGeometric(chance), make([]float64, len(counts))
	skip := gaps.Gap(source)
	for i, count := range counts {
		for ; skip < int(count); skip += 1 + gaps.Gap(source) {
			estimates[i] += 1 / chance
		}
		skip -= int(count)
	}
	return estimates
}

// scoreIdeal draws uniform samples with no hashing and no unknown scale, to show what the
// sample's size alone allows.
func (t truth) scoreIdeal(m *means, f tasks, slots int, seed uint64) {
	source := rng.Source(seed)
	t.scoreSizes(m, f, ideal, thinned(t.sizes, slots, &source))
	m.add(f.spreaders, ideal, detect(thinned(t.sources.peers, slots, &source), t.spreaderAt, t.sources.peers, t.spreaderAt).f1())
	distribution := histogram{}
	for flow, weight := range thinned(slices.Repeat([]float64{1}, len(t.sizes)), slots, &source) {
		if weight > 0 {
			distribution[uint64(t.sizes[flow])] += weight
		}
	}
	m.add(f.distribution, ideal, wmrd(distribution, t.distribution))
}

// slotCounts go up by a factor, to no more than the trace can fill.
func (t *trace) slotCounts(most, count, factor int) (slots []int) {
	most = min(most, 1<<int(math.Log2(t.total()/2)))
	for ; len(slots) < count && most >= 16; most /= factor {
		slots = slices.Insert(slots, 0, most)
	}
	return slots
}

func measureAROMA(l *lab) {
	const runs = 5
	whole := truthOf(l.trace)
	l.note("A heavy hitter has 0.1%% of the packets; there are %.0f. A superspreader has %.0f destinations or more; there are %.0f.",
		detect(whole.sizes, 0, whole.sizes, heavyShare*whole.total()).wanted, whole.spreaderAt,
		detect(whole.sources.peers, 0, whole.sources.peers, whole.spreaderAt).wanted)
	l.note("A slot of all three samples takes 152 bytes in an agent; one sample with IPv4 keys would take 17. "+
		"The sampler and its tally take 1.8 MB more. Each point is the mean of %d hash seeds. Every packet counts as distinct.", runs)

	byMemory, slotCounts := l.tasks("memory", "against memory", slotsAxis), l.trace.slotCounts(1<<16, 7, 2)
	for i, slots := range slotCounts {
		var m means
		for run := range runs {
			if l.failed(whole.score(&m, byMemory, oneTap, slots, l.seeded(run))) {
				return
			}
			whole.scoreIdeal(&m, byMemory, slots, l.seeded(run))
		}
		m.plotAt(float64(slots))
		l.progress(0.75 * float64(i+1) / float64(len(slotCounts)))
	}

	slots := l.trace.slotCounts(1<<14, 1, 2)[0]
	byLength := l.tasks("length", "against trace length, with "+formatNumber(float64(slots))+" slots", axis{"Trace length (packets)", true})
	for _, length := range l.trace.lengths() {
		var m means
		part := truthOf(l.trace.first(length))
		for run := range runs {
			if l.failed(part.score(&m, byLength, oneTap, slots, l.seeded(run))) {
				return
			}
		}
		m.plotAt(float64(length))
	}
}
