package dataplane

import (
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/report"
)

const maxLanes = 8

// lane is a Meter for one of a recording's clocks.
type lane struct {
	*Meter
	start time.Time // of its epoch
}

// lanes spare a recording with interleaved clocks the cost of a Report at every jump.
type lanes struct {
	worker *Worker
	emit   func(*report.Report) error
	all    []*lane     // the last one used comes first
	ended  []time.Time // the latest epochs that were emitted
}

// at returns the Meter for a frame of this time.
func (l *lanes) at(when time.Time) (*Meter, error) {
	options := &l.worker.meter.options
	epoch := options.Profile.Epoch
	i := slices.IndexFunc(l.all, func(c *lane) bool { return when.Sub(c.start) < epoch && c.start.Sub(when) <= epoch })
	if i < 0 {
		start := options.Profile.EpochStart(when)
		i = slices.IndexFunc(l.all, func(c *lane) bool { return c.start.Add(epoch).Equal(start) })
		// Subflows that go to a collector have one stream, and so one epoch at a time.
		if slices.ContainsFunc(l.ended, start.Equal) && len(l.all) < maxLanes && options.Subflows == nil {
			meter, err := NewMeter(*options)
			if err != nil {
				return nil, err
			}
			meter.sampler, i = l.worker.meter.sampler, len(l.all)
			l.all = append(l.all, &lane{Meter: meter})
		} else if i < 0 {
			i = len(l.all) - 1
		}
		if err := l.seal(l.all[i]); err != nil {
			return nil, err
		}
		l.all[i].start = start
	}
	used := l.all[i]
	if i > 0 {
		copy(l.all[1:], l.all[:i])
		l.all[0] = used
	}
	return used.Meter, nil
}

func (l *lanes) seal(c *lane) error {
	if c.epoch().counters.Frames == 0 {
		return nil
	}
	l.ended = append(l.ended[max(0, len(l.ended)-2*maxLanes):], c.start)
	return l.emit(c.Seal(c.start))
}

func (l *lanes) flush() error {
	slices.SortFunc(l.all, func(a, b *lane) int { return a.start.Compare(b.start) })
	for _, c := range l.all {
		if err := l.seal(c); err != nil {
			return err
		}
	}
	return nil
}

func (l *lanes) totals() (sum report.Counters, samples uint64) {
	for _, c := range l.all {
		counters, taken := c.Totals()
		sum.Add(counters)
		samples += taken
	}
	return sum, samples
}
