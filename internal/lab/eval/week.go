package eval

import (
	"math"
	"time"

	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/store"
	"github.com/sketchtap/sketchtap/packet"
)

const week = 7 * 24 * time.Hour

// ladder thins tables into ever longer spans, as the store does. They must come in order of time.
type ladder struct {
	grades      []time.Duration
	spanRecords int
	pending     [][]*record.Table // by grade
	top         []*record.Table
}

func newLadder(grades []time.Duration, spanRecords int) *ladder {
	return &ladder{grades: grades, spanRecords: spanRecords, pending: make([][]*record.Table, len(grades))}
}

func (l *ladder) add(step int, t *record.Table) {
	if step == len(l.grades) {
		l.top = append(l.top, t)
		return
	}
	length := int64(l.grades[step])
	if len(l.pending[step]) > 0 && l.pending[step][0].Spans[0].Start/length != t.Spans[0].Start/length {
		l.climb(step)
	}
	l.pending[step] = append(l.pending[step], t)
}

func (l *ladder) climb(step int) {
	if len(l.pending[step]) > 0 {
		thin := record.Thin(record.Concat(l.pending[step]...), l.spanRecords, 1)
		l.pending[step] = nil
		l.add(step+1, thin)
	}
}

// finish returns the tables of the last grade.
func (l *ladder) finish() []*record.Table {
	for step := range l.grades {
		l.climb(step)
	}
	return l.top
}

// measuredGrades is how many of a week's grades the measured traffic is long enough for.
const measuredGrades = 3

// newWeekLadder is for the measured traffic.
func newWeekLadder() *ladder {
	grades, spanRecords := store.GradesFor(week)
	return newLadder(grades[:measuredGrades], spanRecords)
}

// simulateWeek repeats the tables that have come up a ladder, and thins them the rest of the way. Its estimates are
// scaled back to the measured traffic, with the errors of a week in which each repeat was sampled afresh.
func (l *lab) simulateWeek(s scenario, measured *ladder, truths []*sent) (estimates map[packet.Key]estimated, repeats float64, err error) {
	grades, spanRecords := store.GradesFor(week)
	tables, rest := measured.finish(), newLadder(grades[measuredGrades:], spanRecords)
	period := time.Duration(len(tables)) * grades[measuredGrades-1]
	// Less traffic than the full 20 minutes gets as much less than a week, and as much less time.
	repeats = math.Ceil(float64(week/period) * min(1, s.traffic.Duration.Minutes()/20))
	for repeat := 0; repeat < int(repeats) && !l.stopped(); repeat++ {
		for _, t := range tables {
			rest.add(0, later(t, repeat, period))
		}
	}
	once, err := s.estimates(record.SetOf(packet.FiveTuple, tables...))
	if err != nil {
		return nil, 0, err
	}
	estimates, err = s.estimates(record.SetOf(packet.FiveTuple, rest.finish()...))
	for _, t := range truths {
		e := estimates[t.key]
		for i, size := range []float64{t.packets, t.bytes} {
			ofThinning, ofSampling := e[i]/repeats-once[t.key][i], (once[t.key][i]-size)/math.Sqrt(repeats)
			e[i] = size + ofThinning + ofSampling
		}
		estimates[t.key] = e
	}
	return estimates, repeats, err
}

// later copies a table of one span to another time, and gives it other flows.
func later(t *record.Table, repeat int, period time.Duration) *record.Table {
	other, shift := record.Concat(t), int64(repeat)*int64(period)
	span := &other.Spans[0]
	span.Start, span.End, span.Since, span.Until = span.Start+shift, span.End+shift, span.Since+shift, span.Until+shift
	for i := range other.Records {
		src := &other.Records[i].Key.Src
		src[13], src[14] = src[13]^byte(repeat>>8), src[14]^byte(repeat)
	}
	return other
}
