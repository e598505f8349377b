// Package analyze measures capture files with no bus in the middle.
package analyze

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/dataplane/pcapfile"
	"github.com/sketchtap/sketchtap/internal/progress"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/report"
)

// interruptGrace lets a capturing program that got the same Ctrl-C flush its last packets.
const interruptGrace = time.Second

// Config is the flags of `analyze`.
type Config struct {
	Files   []string // taps of one network
	Exact   bool
	Measure dataplane.Options
	Scope   query.Scope
}

// Run reads the files. If ctx ends first, or a file turns out to be damaged, the View holds what
// came before; in the second case there is an error too.
func Run(ctx context.Context, config Config, log *slog.Logger) (*query.View, error) {
	var files []*pcapfile.Reader
	defer func() {
		for _, file := range files {
			for _, warning := range file.Warnings() {
				log.Warn(warning)
			}
			_ = file.Close() // it was only read
		}
	}()
	for i, path := range config.Files {
		if path == "-" && slices.Contains(config.Files[:i], path) {
			return nil, errors.New("standard input can be read only once")
		}
		file, err := pcapfile.Open(path)
		if err != nil {
			return nil, err
		}
		files = append(files, file)
	}

	reading, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	defer context.AfterFunc(ctx, func() {
		if slices.Contains(config.Files, "-") {
			time.Sleep(interruptGrace)
		}
		stop()
		for _, file := range files {
			file.Interrupt()
		}
	})()

	measure := sketch
	if config.Exact {
		measure = countExactly
	}
	hideProgress := progress.ShowFiles(files)
	view, err := measure(reading, config, files)
	hideProgress()
	if errors.Is(err, context.Canceled) {
		log.Warn("interrupted; the results are for what was read so far")
		err = nil
	}
	return view, err
}

func sketch(ctx context.Context, config Config, files []*pcapfile.Reader) (*query.View, error) {
	network := report.NewNetwork(config.Measure.Profile)
	var lock sync.Mutex
	var readers errgroup.Group
	readers.SetLimit(runtime.GOMAXPROCS(0))
	for i, file := range files {
		readers.Go(func() error {
			options := config.Measure
			options.Input, options.SamplerSeed = fmt.Sprint(i+1), options.SamplerSeed+uint64(i)
			worker, err := dataplane.NewWorker(options)
			if err != nil {
				return err
			}
			return worker.Replay(ctx, file, func(r *report.Report) error {
				if !config.Scope.Overlaps(r.Start.UnixNano(), r.Profile.Epoch) {
					return nil
				}
				lock.Lock()
				defer lock.Unlock()
				return network.Add(r)
			})
		})
	}
	err := readers.Wait()
	return query.NewView(network.Report()), err
}
