package billing

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/record/usage"
	"github.com/sketchtap/sketchtap/report"
)

// coverage is when each tap accounted which prefixes.
type coverage struct {
	// measured is when any did. Recordings and devices give only the times of their traffic, so for them it is also in whole steps.
	measured, gapless usage.Times
	idle              bool // the steps between those of recordings had no traffic
	taps              []tapCoverage
	numbers           map[string]int
}

type tapCoverage struct {
	name    string
	gapless bool
	dropped uint64
	lists   []listCoverage
}

type listCoverage struct {
	list  report.AccountList
	times usage.Times
}

// measuredTap is a tap in one step.
type measuredTap struct {
	number int
	// toRate turns bytes into bits a second. It is 0 if too little of the step was measured to rank it.
	toRate float64
}

// leastRanked keeps a burst in a few measured seconds from passing for a step's rate.
const leastRanked = usage.Step / 2

func newCoverage(idle bool) coverage { return coverage{idle: idle, numbers: map[string]int{}} }

// add returns the table's taps.
func (c *coverage) add(t *usage.Table) (present []measuredTap) {
	for _, tap := range t.Taps {
		known := c.tapNamed(tap.Name)
		known.gapless = t.Gapless
		known.dropped += tap.Dropped
		known.add(tap)
		one, length := measuredTap{number: c.numbers[tap.Name]}, tap.Measured.Length()
		if t.Gapless {
			length = usage.Step
		}
		if length >= leastRanked {
			one.toRate = 8 / length.Seconds()
		}
		present = append(present, one)
	}
	c.measured = c.measured.Extended(t.Measured()...)
	if t.Gapless {
		c.addGapless(t)
	}
	return present
}

func (c *coverage) addGapless(t *usage.Table) {
	steps := usage.Period{From: usage.StepOf(t.Start), To: usage.StepOf(t.End-1) + int64(usage.Step)}
	if c.idle && len(c.gapless) > 0 {
		steps.From = c.gapless[0].From
	}
	c.gapless = c.gapless.Extended(steps)
	if c.idle && len(c.measured) > 1 && c.onlyRecordings() {
		c.measured = usage.Times{{From: c.measured[0].From, To: c.measured[len(c.measured)-1].To}}
	}
}

func (c *coverage) tapNamed(name string) *tapCoverage {
	number, known := c.numbers[name]
	if !known {
		number = len(c.taps)
		c.numbers[name] = number
		c.taps = append(c.taps, tapCoverage{name: name})
	}
	return &c.taps[number]
}

func (t *tapCoverage) add(tap usage.Tap) {
	i := slices.IndexFunc(t.lists, func(l listCoverage) bool { return slices.Equal(l.list, tap.List) })
	if i < 0 {
		i = len(t.lists)
		t.lists = append(t.lists, listCoverage{list: tap.List})
	}
	t.lists[i].times = t.lists[i].times.Extended(tap.Measured...)
}

func (c *coverage) onlyRecordings() bool {
	return c.idle && !slices.ContainsFunc(c.taps, func(t tapCoverage) bool { return !t.gapless })
}

// isBrief is for recordings that hold no whole step. Taking the rest of theirs for idle would understate every rate.
func (c *coverage) isBrief() bool {
	if len(c.measured) == 0 || !c.onlyRecordings() {
		return false
	}
	all := c.measured[0]
	return usage.StepOf(all.From+int64(usage.Step)-1)+int64(usage.Step) > all.To
}

// ranked is all the time that has counts, or is known to have had no traffic.
func (c *coverage) ranked() usage.Times { return c.measured.Plus(c.gapless) }

// of is when a tap accounted a host, or any host if that is not valid.
func (c *coverage) of(tap int, host netip.Addr) (times usage.Times) {
	if c.taps[tap].gapless {
		return c.gapless
	}
	for _, l := range c.taps[tap].lists {
		if !host.IsValid() || l.list.Find(host) >= 0 {
			times = times.Plus(l.times)
		}
	}
	return times
}

// maxGaps bounds the list of an answer.
const maxGaps = 200

// allDevices names the time in which no switch or router was heard.
const allDevices = "all devices"

// gaps lists the longest times for which a tap has no counts, and says what else keeps counts low.
func (c *coverage) gaps(due usage.Times) (gaps []Gap, notes []string) {
	var missing, dropping []string
	note := func(tap string, lacking usage.Times) {
		for _, p := range lacking {
			gaps = append(gaps, Gap{tap, time.Unix(0, p.From).UTC(), time.Unix(0, p.To).UTC()})
		}
		if len(lacking) > 0 {
			missing = append(missing, fmt.Sprintf("%q (%v)", tap, lacking.Length().Round(time.Millisecond)))
		}
	}
	for i, tap := range c.taps {
		if !tap.gapless {
			note(tap.name, due.Minus(c.of(i, netip.Addr{})))
		}
		if tap.dropped > 0 {
			dropping = append(dropping, fmt.Sprintf("%q (%d)", tap.name, tap.dropped))
		}
	}
	if len(c.gapless) > 0 && !c.idle {
		note(allDevices, due.Minus(c.gapless))
	}
	if len(missing) > 0 {
		notes = append(notes, "time is missing, and is in no total or percentile, at "+estimate.ListNames(missing))
	}
	if len(dropping) > 0 {
		notes = append(notes, "frames were dropped unmeasured, and are in no count, at "+estimate.ListNames(dropping))
	}
	if len(gaps) > maxGaps {
		notes = append(notes, fmt.Sprintf("only the longest %d of %d missing times are listed", maxGaps, len(gaps)))
		slices.SortStableFunc(gaps, func(a, b Gap) int { return cmp.Compare(b.To.Sub(b.From), a.To.Sub(a.From)) })
		gaps = gaps[:maxGaps]
	}
	slices.SortStableFunc(gaps, func(a, b Gap) int { return a.From.Compare(b.From) })
	return gaps, notes
}

// stepsIn counts the steps of which enough lies in some times.
func stepsIn(times usage.Times) (steps int) {
	const step = int64(usage.Step)
	var open, length int64 // the step that the last period ended in, and how much of it there is so far
	part := func(at, more int64) {
		if usage.StepOf(at) != open {
			open, length = usage.StepOf(at), 0
		}
		if length < int64(leastRanked) && length+more >= int64(leastRanked) {
			steps++
		}
		length += more
	}
	for _, p := range times {
		firstEnd := min(p.To, usage.StepOf(p.From)+step)
		part(p.From, firstEnd-p.From)
		whole := (p.To - firstEnd) / step
		steps += int(whole)
		part(firstEnd+whole*step, (p.To-firstEnd)%step)
	}
	return steps
}
