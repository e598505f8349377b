package analyze

import (
	"context"
	"errors"
	"maps"
	"runtime"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/report"
)

// sketches has each file's Reports, appended. They are overlaid last, so a view has a packet once
// even where two captures' clocks differ.
type sketches struct {
	profile report.Profile
	files   map[string]fileReport
}

func (s sketches) add(r *report.Report) error {
	name := r.Taps[0].Agent
	kept, found := s.files[name]
	if !found {
		first := r.Clone()
		first.Taps[0].Accounts = nil // they are for records, as in a collector
		s.files[name] = fileReport{report: first}
		return nil
	}
	sum, err := kept.load(name)
	if err != nil {
		return err
	}
	s.files[name] = fileReport{report: sum}
	return sum.Append(r)
}

func (s sketches) absorb(other sketches) error {
	for name, kept := range other.files {
		_, found := s.files[name]
		if !found && kept.place != nil {
			s.files[name] = kept
			continue
		}
		r, err := kept.load(name)
		if err != nil {
			return err
		}
		err = s.add(r)
		if err != nil {
			return err
		}
		if kept.place != nil {
			s.shelve(name, kept.place.shelf)
		}
	}
	return nil
}

func (s sketches) shelve(file string, to *shelf) {
	if kept, found := s.files[file]; found {
		s.files[file] = kept.shelve(to)
	}
}

func (s sketches) view(agent string) (*reconcile.View, error) {
	all := report.New(s.profile)
	for _, name := range slices.Sorted(maps.Keys(s.files)) {
		if agent != "" && agent != name {
			continue
		}
		r, err := s.files[name].load(name)
		if err != nil {
			return nil, err
		}
		_ = all.Overlay(r) // the profile is one, and the names differ
	}
	return reconcile.NewView(all), nil
}

func sketch(ctx context.Context, config Config, files []capture, shelf *shelf) (query.Backend, error) {
	h := newHistory(config, shelf, func() sketches { return sketches{config.Measure.Profile, map[string]fileReport{}} })
	replay := func(i int, watch *dataplane.Watch, also func(*report.Report)) error {
		options, file := config.Measure, files[i]
		options.Agent, options.Input, options.SamplerSeed, options.Watch = file.name, "file", options.SamplerSeed+uint64(i), watch
		options.ReadAhead = 2*len(files) <= runtime.GOMAXPROCS(0)
		worker, err := dataplane.NewWorker(options)
		if err != nil {
			return err
		}
		defer h.finish(file)
		return worker.Replay(ctx, file, func(r *report.Report) error {
			defer also(r)
			return h.add(file.name, r.Start.UnixNano(), &r.Taps[0], func(s sketches) error { return s.add(r) })
		})
	}
	records := startRecorder(config, len(files))
	h.records, h.steps = records.set, &records.steps
	var err error
	switch {
	case config.Rules != nil:
		err = tryRules(config, files, replay, records.addReports)
	case shelf == nil && len(config.Sums.Wants) > 0:
		unwatched := func(file int, emit func(*report.Report)) error { return replay(file, nil, emit) }
		err = readInStep(config.Measure.Profile, files, unwatched, records.addReports)
	default:
		err = readApart(files, replay, shelf, records)
	}
	return h, errors.Join(err, records.finish())
}

// readApart gives each core a file at a time. It needs the shelf only if records are kept.
func readApart(files []capture, replay func(int, *dataplane.Watch, func(*report.Report)) error, shelf *shelf, records *recorder) error {
	waiting := &shelvedEpochs{shelf: shelf, epochs: map[int64][]shelvedEpoch{}}
	var readers errgroup.Group
	readers.SetLimit(runtime.GOMAXPROCS(0))
	for i, file := range files {
		readers.Go(func() error {
			return replay(i, nil, func(r *report.Report) {
				if records.needs(file.name, r.Start.UnixNano()) {
					waiting.add(i, r)
				}
			})
		})
	}
	err := readers.Wait()
	waiting.handTo(records, files)
	return err
}
