package store

import (
	"slices"
	"time"
)

// A grade is a copy of a period's records, thinned into spans of this length.
type grade = time.Duration

// whole is the grade that is not thinned.
const whole grade = 0

// grades are those of each level's editions, the finest first. Each step is small enough that a range
// still has about 100 spans, and an edition is made from the coarsest grade of its children.
var grades = [len(levels)][]grade{
	{whole, 20 * time.Second, time.Minute},
	{time.Minute, 5 * time.Minute},
	{5 * time.Minute, 15 * time.Minute},
	{15 * time.Minute, time.Hour},
	{time.Hour, 3 * time.Hour, 6 * time.Hour},
}

var allGrades = slices.Compact(slices.Concat(grades[:]...))

// spanRecords is how many records a thinned span has. A third as many hosts keep their exact sums.
const spanRecords = 16384

// roomIn is the most spans and records of a period in a grade that is thinned.
func roomIn(period time.Duration, g grade) (spans, records int) {
	spans = int(period / g)
	return spans, spans * spanRecords
}

// gradeFor is the coarsest of some grades that is fine enough, or else the finest.
func gradeFor(have []grade, wanted grade) grade {
	chosen := have[0]
	for _, g := range have {
		if g <= wanted {
			chosen = g
		}
	}
	return chosen
}

// GradesFor lists the spans that a busy tap's records are thinned into, one after another, before a query over so
// long a range can afford them. Each span has so many records.
func GradesFor(length time.Duration) (spans []time.Duration, records int) {
	for _, g := range allGrades[1:] {
		spans = append(spans, g)
		_, inRange := roomIn(length, g)
		if inRange <= queryRecords {
			break
		}
	}
	return spans, spanRecords
}
