package analyze

import (
	"sync"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/report"
)

// tryRules gives each file an agent's detector. It reads them in step, so that a collector's can have
// each epoch of them all, and hands the epochs on to visit.
func tryRules(config Config, files []capture, replay func(int, *dataplane.Watch, func(*report.Report)) error, visit func([]*report.Report)) error {
	found := func(f detect.Finding) { config.Book.Add(f, time.Now()) }
	var detectors sync.WaitGroup
	defer detectors.Wait()
	watched := func(file int, emit func(*report.Report)) error {
		name, done := files[file].name, make(chan struct{})
		defer close(done)
		tap := detect.NewTap(config.Rules, name, detect.Options{Name: name, Replay: true, Found: found})
		watch := tap.Watch(config.Measure.SamplerSeed + uint64(file))
		detectors.Go(func() { tap.Run(done) })
		return replay(file, watch, emit)
	}
	network := detect.NewDetector(config.Rules, detect.Options{Timing: detect.OfEpochs, Name: detect.Network, Replay: true, Found: found})
	defer network.Finish()
	return readInStep(config.Measure.Profile, files, watched, func(reports []*report.Report) {
		visit(reports)
		epoch := report.New(config.Measure.Profile)
		for _, r := range reports {
			_ = epoch.Overlay(r) // the profile is one, and the names differ
		}
		network.AddEpoch(reconcile.NewView(epoch))
	})
}
