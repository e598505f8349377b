package sum

import (
	"cmp"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/record"
)

// steps join a set's spans into stretches of one round length. A time without spans has no step.
type steps struct {
	spans []record.Span
	of    []int // each of the set's spans
}

// roundLengths are those that a step can have, beyond a single span. Longer ones are whole days.
var roundLengths = []time.Duration{
	time.Second, 2 * time.Second, 5 * time.Second, 10 * time.Second, 20 * time.Second, 30 * time.Second,
	time.Minute, 2 * time.Minute, 5 * time.Minute, 15 * time.Minute, 30 * time.Minute,
	time.Hour, 2 * time.Hour, 6 * time.Hour, 12 * time.Hour, 24 * time.Hour,
}

// newSteps takes the shortest of which there are few enough. A range that is not aligned touches one more.
func newSteps(spans []record.Span, points int) steps {
	firsts := firstSpans(spans, 1)
	for i := 0; len(firsts) > points+1; i++ {
		length := roundLengths[min(i, len(roundLengths)-1)] * time.Duration(max(1, i+2-len(roundLengths)))
		firsts = firstSpans(spans, int64(length))
	}
	s := steps{of: make([]int, len(spans))}
	for step, first := range firsts {
		end := len(spans)
		if step+1 < len(firsts) {
			end = firsts[step+1]
		}
		s.spans = append(s.spans, record.Join(spans[first:end]))
		for i := first; i < end; i++ {
			s.of[i] = step
		}
	}
	s.fillIdleTime(spans, firsts)
	return s
}

func firstSpans(spans []record.Span, length int64) (firsts []int) {
	for i := range spans {
		if i == 0 || spans[i].Start/length != spans[i-1].Start/length {
			firsts = append(firsts, i)
		}
	}
	return firsts
}

// fillIdleTime has a recording's steps run from epoch to epoch, and not from frame to frame. Only the range's
// own ends are cut to when measuring began and ended.
func (s steps) fillIdleTime(spans []record.Span, firsts []int) {
	for i := range s.spans {
		step := &s.spans[i]
		if i > 0 && spans[firsts[i]].Gapless {
			step.Since = step.Start
		}
		if i+1 < len(s.spans) && spans[firsts[i+1]-1].Gapless {
			step.Until = step.End
		}
	}
}

// over gives the same steps for another set of the range.
func (s steps) over(spans []record.Span) steps {
	other, parts := steps{of: make([]int, len(spans))}, make([][]record.Span, len(s.spans))
	for i, span := range spans {
		after, _ := slices.BinarySearchFunc(s.spans, span.Start+1, func(step record.Span, at int64) int { return cmp.Compare(step.Start, at) })
		other.of[i] = max(0, after-1)
		parts[other.of[i]] = append(parts[other.of[i]], span)
	}
	for i, own := range s.spans {
		step := record.Join(parts[i])
		step.Start, step.End, step.Since, step.Until, step.Missing = own.Start, own.End, own.Since, own.Until, own.Missing
		other.spans = append(other.spans, step)
	}
	return other
}

func (s steps) list() []estimate.Step {
	list := []estimate.Step{}
	for i := range s.spans {
		step := &s.spans[i]
		list = append(list, estimate.Step{Start: time.Unix(0, max(step.Start, step.Since)).UTC(), Seconds: step.Seconds()})
	}
	return list
}
