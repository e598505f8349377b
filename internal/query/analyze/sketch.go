package analyze

import (
	"context"
	"maps"
	"runtime"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/report"
)

// sketches has each file's Reports, appended. They are overlaid last, so a packet counts once
// even where two captures' clocks differ.
type sketches struct {
	profile report.Profile
	files   map[string]*report.Report
}

func (s sketches) add(r *report.Report) error {
	name := r.Taps[0].Agent
	if s.files[name] == nil {
		s.files[name] = r.Clone()
		return nil
	}
	return s.files[name].Append(r)
}

func (s sketches) absorb(other sketches) error {
	for _, r := range other.files {
		if err := s.add(r); err != nil {
			return err
		}
	}
	return nil
}

func (s sketches) view(agent string) *reconcile.View {
	all := report.New(s.profile)
	for _, name := range slices.Sorted(maps.Keys(s.files)) {
		if agent == "" || agent == name {
			_ = all.Overlay(s.files[name]) // the profile is one, and the names differ
		}
	}
	return reconcile.NewView(all)
}

func sketch(ctx context.Context, config Config, files []capture) (query.Backend, error) {
	h := newHistory(config, func() sketches { return sketches{config.Measure.Profile, map[string]*report.Report{}} })
	replay := func(i int, watch *dataplane.Watch, also func(*report.Report)) error {
		options, file := config.Measure, files[i]
		options.Agent, options.Input, options.SamplerSeed, options.Watch = file.name, "file", options.SamplerSeed+uint64(i), watch
		options.ReadAhead = 2*len(files) <= runtime.GOMAXPROCS(0)
		worker, err := dataplane.NewWorker(options)
		if err != nil {
			return err
		}
		return worker.Replay(ctx, file, func(r *report.Report) error {
			defer also(r)
			return h.add(file.name, r.Start.UnixNano(), &r.Taps[0], func(s sketches) error { return s.add(r) })
		})
	}
	if config.Rules != nil {
		return h, tryRules(config, files, replay)
	}
	var readers errgroup.Group
	readers.SetLimit(runtime.GOMAXPROCS(0))
	for i := range files {
		readers.Go(func() error { return replay(i, nil, func(*report.Report) {}) })
	}
	return h, readers.Wait()
}
