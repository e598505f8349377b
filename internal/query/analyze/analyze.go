// Package analyze measures capture files with no bus in the middle.
package analyze

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/dataplane/pcapfile"
	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/detect/event"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/service/progress"
)

// interruptGrace lets a capturing program that got the same Ctrl-C flush its last packets.
const interruptGrace = time.Second

// Config is the flags of `analyze`.
type Config struct {
	Files   []string // taps of one network
	Exact   bool
	Measure dataplane.Options

	// Scopes are those that will be asked about. OverTime also keeps the first one in buckets.
	Scopes   []query.Scope
	OverTime bool
	Sums     Sums
	// Details has an exact count keep what each packet was like, and its epoch.
	Details bool
	// Rules, unless nil, are tried as agents and a collector would, and what they find goes into the Book.
	Rules *detect.Rules
	Book  *event.Book
}

// capture is a file, with the name that queries know it by as an agent.
type capture struct {
	*pcapfile.Sequence
	name, path string
}

// openAll takes each file of a folder as if it had been named. It returns what it has opened even on error.
func openAll(named []string, log *slog.Logger) (captures []capture, err error) {
	var paths []string
	for _, path := range named {
		found, warnings, err := pcapfile.List(path)
		for _, warning := range warnings {
			log.Warn(warning)
		}
		if paths = append(paths, found...); err != nil {
			return nil, err
		}
	}
	given := map[string]bool{}
	for i, path := range paths {
		if path == "-" && given[path] {
			return captures, errors.New("standard input can be read only once")
		}
		file, err := pcapfile.OpenSequence(path)
		if errors.Is(err, pcapfile.ErrEmpty) && (len(captures) > 0 || i+1 < len(paths)) {
			log.Warn(fmt.Sprint("left out ", err))
			continue
		} else if err != nil {
			return captures, err
		}
		if len(captures) >= runtime.GOMAXPROCS(0) {
			file.Rest()
		}
		name := path
		if given[path] {
			name = fmt.Sprintf("%s#%d", path, i+1)
		}
		captures, given[path] = append(captures, capture{file, name, path}), true
	}
	return captures, nil
}

// Run reads the files. If ctx ends first, or a file turns out to be damaged, the backend holds what
// came before; in the second case there is an error too. It is nil if nothing could be read.
func Run(ctx context.Context, config Config, log *slog.Logger) (query.Backend, error) {
	for _, note := range reconcile.FoldNotes(config.Measure.Profile) {
		log.Warn(note)
	}
	config.Measure.Profile = reconcile.FoldedProfile(config.Measure.Profile)
	captures, err := openAll(config.Files, log)
	var files []*pcapfile.Sequence
	for _, c := range captures {
		files = append(files, c.Sequence)
	}
	defer func() {
		for _, file := range files {
			for _, warning := range file.Warnings() {
				log.Warn(warning)
			}
			_ = file.Close() // it was only read
		}
	}()
	if err != nil {
		return nil, err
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
	var overflow *shelf
	if len(captures) > fewFiles {
		overflow = &shelf{log: log}
	}
	hideProgress := progress.ShowFiles(files)
	backend, err := measure(reading, config, captures, overflow)
	hideProgress()
	if errors.Is(err, context.Canceled) {
		log.Warn("interrupted; the results are for what was read so far")
		err = nil
	}
	if err != nil && backend != nil {
		if taps, _ := backend.Taps(ctx, query.Everything); len(taps) == 0 {
			return nil, err
		}
	}
	return backend, err
}

// FirstTime is when a capture begins, or now if that cannot be told without using it up.
func FirstTime(path string) time.Time { return cmp.Or(firstTime(path), time.Now()) }

func firstTime(path string) (first time.Time) {
	if info, err := os.Stat(path); err != nil || path == "-" || !info.IsDir() && !info.Mode().IsRegular() {
		return first
	}
	file, err := pcapfile.OpenSequence(path)
	if err != nil { // Run says why
		return first
	}
	defer file.Close()
	if _, err := file.Receive(); err != nil {
		return first
	}
	return file.Time()
}
