package analyze

import (
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sketchtap/sketchtap/report"
)

// reading is a file that takes its turn by time.
type reading struct {
	file    int
	at      time.Time // of its next epoch
	reports chan *report.Report
	next    *report.Report
	ended   bool
}

func (r *reading) advance() {
	r.next = <-r.reports
	r.ended = r.next == nil
	if !r.ended {
		r.at = r.next.Start
	}
}

// readInStep calls visit with the Reports that the files have of each epoch, and starts no file before its time.
// An epoch comes again if a file's clock steps back into it.
func readInStep(profile report.Profile, files []capture, replay func(file int, emit func(*report.Report)) error, visit func([]*report.Report)) error {
	var all []*reading
	for i, file := range files {
		r := &reading{file: i}
		all = append(all, r)
		if len(files) == 1 {
			break
		}
		first := firstTime(file.path)
		if !first.IsZero() {
			r.at = profile.EpochStart(first)
		}
	}
	var readers errgroup.Group
	for len(all) > 0 {
		at := slices.MinFunc(all, func(a, b *reading) int { return a.at.Compare(b.at) }).at
		due := slices.DeleteFunc(slices.Clone(all), func(r *reading) bool { return !r.at.Equal(at) })
		fresh := slices.DeleteFunc(slices.Clone(due), func(r *reading) bool { return r.reports != nil })
		for _, r := range fresh {
			r.reports = make(chan *report.Report)
			readers.Go(func() error {
				defer close(r.reports)
				return replay(r.file, func(epoch *report.Report) { r.reports <- epoch })
			})
		}
		if len(fresh) > 0 { // only their first Reports tell for sure whose turn it is
			due = fresh
		} else {
			visit(nextOf(due))
		}
		for _, r := range due {
			r.advance()
		}
		all = slices.DeleteFunc(all, func(r *reading) bool { return r.ended })
	}
	return readers.Wait()
}

func nextOf(readings []*reading) (reports []*report.Report) {
	for _, r := range readings {
		reports = append(reports, r.next)
	}
	return reports
}
