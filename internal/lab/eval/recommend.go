package eval

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"math/bits"
	"sync/atomic"

	"github.com/sketchtap/sketchtap/aroma"
	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/internal/service/progress"
)

// Target is the accuracy that is wanted over a capture's length of time.
type Target struct {
	Error float64 // RMS, relative
	Share float64 // of all packets, from which a flow matters
}

// Check names the first setting that is wrong.
func (t Target) Check() error {
	if !(t.Error > 0 && t.Error < 1 && t.Share > 0 && t.Share < 1) {
		return fmt.Errorf("--error %v and --share %v must lie between 0 and 1", t.Error, t.Share)
	}
	return nil
}

// Setting is a sampler's highest rate that meets the target.
type Setting struct {
	Sampler string
	Rate    int
	Error   float64 // of the large flows or of the total, whichever is worse
}

// Recommendation is the cheapest way to meet a Target.
type Recommendation struct {
	Setting
	Others     []Setting
	LargeFlows int
	Slots      int
	SlotsError float64 // of the flow count or of the size distribution, whichever is worse
}

// Flags are for `sketchtap agent`.
func (r Recommendation) Flags() string {
	return fmt.Sprintf("--sampler %s --rate %d --slots %d", r.Sampler, r.Rate, r.Slots)
}

const (
	recommendNeeds = 1000
	recommendRuns  = 5
)

// Recommend tries the samplers and AROMA on the capture. Cheapest means the fewest samples, then
// the least work for each packet; and the fewest slots.
func Recommend(ctx context.Context, config Config, target Target, log *slog.Logger) (r Recommendation, err error) {
	samplers := []string{"random", "sketchflow", "stride"}
	var done atomic.Int64
	defer progress.Show("trying", false, func() (int64, int64) { return done.Load(), int64(len(samplers) + 1) })()
	t, err := loadTrace(ctx, config)
	if err != nil {
		return r, err
	}
	for _, note := range t.notes {
		log.Warn(note)
	}
	if len(t.packets) < recommendNeeds {
		return r, fmt.Errorf("a recommendation needs %d IP packets, and the capture has %d", recommendNeeds, len(t.packets))
	}
	largeAt := target.Share * t.total()
	if _, r.LargeFlows = relativeRMS(t.sizes, t.sizes, largeAt, math.Inf(1)); r.LargeFlows == 0 {
		return r, fmt.Errorf("no flow has --share %v of the packets; the largest has %.2g", target.Share, nthLargest(t.sizes, 1)/t.total())
	}
	for _, name := range samplers {
		setting, err := t.highestRate(ctx, name, largeAt, target.Error, config.Seed)
		if err != nil {
			return r, err
		}
		if setting.Rate > r.Rate {
			r.Setting, setting = setting, r.Setting
		}
		if setting.Sampler != "" {
			r.Others = append(r.Others, setting)
		}
		done.Add(1)
	}
	for r.Slots = 256; ; r.Slots *= 2 {
		if r.SlotsError = t.flowSampleError(r.Slots, config.Seed); r.SlotsError <= target.Error || r.Slots == aroma.MaxSlots {
			return r, ctx.Err()
		}
	}
}

// highestRate bisects the round rates. A rate of 1 has no error.
func (t *trace) highestRate(ctx context.Context, name string, largeAt, target float64, seed uint64) (Setting, error) {
	var rates []int
	for decade := 1; decade < 1e6; decade *= 10 {
		rates = append(rates, decade, 2*decade, 5*decade)
	}
	best := Setting{Sampler: name, Rate: 1}
	for met, missed := 0, len(rates); missed-met > 1; {
		middle := (met + missed) / 2
		options := dataplane.Options{Sampler: name, Rate: rates[middle]}
		var flows, total float64
		for run := range uint64(recommendRuns) {
			options.SamplerSeed = rng.Mix(seed) + run
			s, err := options.NewSampler()
			if err != nil {
				return best, err
			}
			estimates := t.sampled(s)
			rms, _ := relativeRMS(estimates, t.sizes, largeAt, math.Inf(1))
			flows, total = math.Hypot(flows, rms), math.Hypot(total, sum(estimates)/t.total()-1)
		}
		if worse := max(flows, total) / math.Sqrt(recommendRuns); worse <= target {
			met, best = middle, Setting{name, options.Rate, worse}
		} else {
			missed = middle
		}
		if ctx.Err() != nil {
			return best, ctx.Err()
		}
	}
	return best, nil
}

// flowSampleError is the worse RMS error, of the flow count and of the flows in power-of-two size bins.
func (t *trace) flowSampleError(slots int, seed uint64) float64 {
	const runs = 4 * recommendRuns
	bin := func(size float64) uint64 { return uint64(bits.Len64(uint64(size))) }
	truth := histogram{}
	for _, size := range t.sizes {
		truth[bin(size)]++
	}
	var count, distribution float64
	for run := range uint64(runs) {
		sample := aroma.New[float64](slots)
		for flow, hash := range t.hashes {
			if size, fresh := sample.Offer(rng.Mix(hash + rng.Mix(seed+run))); fresh {
				*size = t.sizes[flow]
			}
		}
		estimated, chance := histogram{}, sample.Scale().Chance
		for _, size := range sample.All() {
			estimated[bin(*size)] += 1 / chance
		}
		count, distribution = math.Hypot(count, sample.Count().Value/float64(len(t.sizes))-1), math.Hypot(distribution, wmrd(estimated, truth))
	}
	return max(count, distribution) / math.Sqrt(runs)
}
