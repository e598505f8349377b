package analyze

import (
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/report"
)

// reading is a file that takes its turn by time.
type reading struct {
	file    int
	at      time.Time // of its next epoch
	reports chan *report.Report
	next    *report.Report
}

func (r *reading) advance() {
	if r.next = <-r.reports; r.next != nil {
		r.at = r.next.Start
	} else {
		r.file = -1
	}
}

// tryRules gives each file an agent's detector. It reads them in step, so that a collector's can have
// each epoch of them all, and starts none before its time.
func tryRules(config Config, files []capture, replay func(int, *dataplane.Watch, func(*report.Report)) error) error {
	found := func(f detect.Finding) { config.Book.Add(f, time.Now()) }
	var readers errgroup.Group
	start := func(r *reading) {
		r.reports = make(chan *report.Report)
		file, name, done := r.file, files[r.file].name, make(chan struct{})
		tap := detect.NewTap(config.Rules, name, detect.Options{Name: name, Replay: true, Found: found})
		watch := tap.Watch(config.Measure.SamplerSeed + uint64(file))
		readers.Go(func() error { tap.Run(done); return nil })
		readers.Go(func() error {
			defer close(r.reports)
			defer close(done)
			return replay(file, watch, func(epoch *report.Report) { r.reports <- epoch })
		})
	}
	var all []*reading
	for i, file := range files {
		r := &reading{file: i}
		if all = append(all, r); len(files) > 1 {
			if first := firstTime(file.path); !first.IsZero() {
				r.at = config.Measure.Profile.EpochStart(first)
			}
		}
	}
	network := detect.NewDetector(config.Rules, detect.Options{Timing: detect.OfEpochs, Name: detect.Network, Replay: true, Found: found})
	for ; len(all) > 0; all = slices.DeleteFunc(all, func(r *reading) bool { return r.file < 0 }) {
		at := slices.MinFunc(all, func(a, b *reading) int { return a.at.Compare(b.at) }).at
		epoch := report.New(config.Measure.Profile)
		for _, r := range all {
			if r.reports == nil && r.at.Equal(at) {
				start(r)
				r.advance()
			}
			if r.next != nil && r.at.Equal(at) {
				_ = epoch.Overlay(r.next) // the profile is one, and the names differ
				r.advance()
			}
		}
		if len(epoch.Taps) > 0 {
			network.AddEpoch(reconcile.NewView(epoch))
		}
	}
	network.Finish()
	return readers.Wait()
}
