// Package eval runs the papers' experiments on the production code, with generated traffic or a capture.
package eval

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/internal/service/outfile"
	"github.com/sketchtap/sketchtap/internal/service/progress"
)

// The lengths of a trace. The first is that of the AROMA paper's.
const (
	FullPackets  = 1 << 25
	QuickPackets = 1 << 21
	maxPackets   = 1 << 27
)

// Config is the flags of `eval`.
type Config struct {
	Guard       outfile.Guard
	Experiments []string // all, if empty
	Input       string   // a capture; generated traffic if empty
	Decap       bool
	Packets     int
	Seed        uint64
	Out         string
}

// Experiment makes some figures.
type Experiment struct {
	Name, Summary string
	needs         int // packets
	run           func(*lab)
}

// Experiments lists them in the report's order.
var Experiments = []Experiment{
	{"traffic", "Flows against trace length, beside the AROMA paper's backbone trace", 100, describeTraffic},
	{"samplers", "SketchFlow and stride beside random, systematic and sketch-guided sampling", 2000, compareSamplers},
	{"aroma", "AROMA against memory and trace length", 2000, measureAROMA},
	{"network", "AROMA on a fat tree and on long paths, beside random sampling", 4000, measureNetworks},
	{"sketches", "LSS and Jellyfish beside five other sketches", 2000, compareSketches},
	{"summaries", "CM-SKTC, Maximum Merging, TA-CM and TA-KMV", 10_000, compareSummaries},
	{"customers", "Sums by customer beside ideal sFlow: at one tap and three, at 10 Mpps, and over a week", 0, measureCustomers},
}

// Check names the first setting that is wrong.
func (c Config) Check() error {
	var names []string
	for _, e := range Experiments {
		names = append(names, e.Name)
	}
	for _, name := range c.Experiments {
		if !slices.Contains(names, name) {
			return fmt.Errorf("there is no experiment %q: use %s", name, strings.Join(names, ", "))
		}
	}
	if c.Packets < 1 || c.Packets > maxPackets {
		return fmt.Errorf("--packets %d is not between 1 and %d", c.Packets, maxPackets)
	}
	return nil
}

// lab is one experiment's traffic, seed and results.
type lab struct {
	Experiment
	trace   *trace
	packets int // to generate; 0 with a capture
	seed    uint64
	Figures []*figure
	Notes   []string

	stopped  func() bool
	progress func(share float64)
	err      error
}

// seeded gives each use of randomness a seed of its own, whichever experiments run.
func (l *lab) seeded(use int) uint64 { return rng.Mix(rng.Mix(l.seed) + uint64(use)) }

func (l *lab) note(format string, values ...any) {
	l.Notes = append(l.Notes, fmt.Sprintf(format, values...))
}

// failed keeps the first error, and reports whether the experiment should give up.
func (l *lab) failed(err error) bool {
	if l.err == nil {
		l.err = err
	}
	return l.err != nil || l.stopped()
}

// Run writes a CSV file for each experiment, an SVG file for each figure, and report.html.
func Run(ctx context.Context, config Config, log *slog.Logger) error {
	if err := config.Check(); err != nil {
		return err
	}
	config.Guard.Inputs = []string{config.Input}
	if err := config.Guard.Check(outfile.HTML, filepath.Join(config.Out, "report.html")); err != nil { // before the long work
		return err
	}
	if err := os.MkdirAll(config.Out, 0o755); err != nil {
		return err
	}
	chosen := slices.DeleteFunc(slices.Clone(Experiments), func(e Experiment) bool {
		return len(config.Experiments) > 0 && !slices.Contains(config.Experiments, e.Name)
	})
	var done atomic.Int64
	defer progress.Show("evaluating", false, func() (int64, int64) { return done.Load(), 100 })()
	traced := config
	if config.Input == "" && !slices.ContainsFunc(chosen, func(e Experiment) bool { return e.needs > 0 }) {
		traced.Packets = 0 // each makes its own traffic
	}
	t, err := loadTrace(ctx, traced)
	if err != nil {
		return err
	}
	for _, note := range t.notes {
		log.Warn(note)
	}

	var labs []*lab
	for i, experiment := range chosen {
		l := &lab{
			Experiment: experiment, trace: t, seed: config.Seed, stopped: func() bool { return ctx.Err() != nil },
			progress: func(share float64) { done.Store(int64(100 * (float64(i) + share) / float64(len(chosen)))) },
		}
		if config.Input == "" {
			l.packets = config.Packets
		}
		if labs = append(labs, l); len(t.packets) < l.needs {
			l.note("Skipped: it needs %d IP packets, and the traffic has %d.", l.needs, len(t.packets))
			log.Warn("skipped an experiment", "experiment", l.Name, "packets_needed", l.needs, "packets", len(t.packets))
			continue
		}
		if l.run(l); l.failed(ctx.Err()) || l.failed(l.save(config)) {
			return fmt.Errorf("experiment %s: %w", l.Name, l.err)
		}
	}
	return writeReport(config, t, labs)
}

func describeTraffic(l *lab) {
	f := l.figure("flows", "Flows against trace length", axis{"Trace length (packets)", true}, axis{"Distinct 5-tuples (flows)", true})
	for _, length := range l.trace.lengths() {
		f.add("this traffic", float64(length), float64(len(l.trace.first(length).sizes)))
	}
	for i, thousands := range []float64{15, 26, 41, 66, 107, 183, 314, 550, 967, 1690} {
		f.add("CAIDA 2018, from the AROMA paper", float64(int(1)<<(16+i)), 1000*thousands)
	}
}
