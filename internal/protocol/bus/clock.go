package bus

import "time"

// Clock is what a live agent knew of its clock when it sent a Report.
type Clock struct {
	// Ahead or Behind is the least by which it differs from a collector's, in nanoseconds.
	Ahead, Behind uint64
	Steps         uint64 // jumps since its last Report
}

// Skew is positive for a clock that is ahead.
func (c Clock) Skew() time.Duration { return time.Duration(c.Ahead) - time.Duration(c.Behind) }

// compareClocks takes the time that a collector gave between a question and its answer. Only what
// lies outside that span counts, so a slow network never looks like a wrong clock.
func compareClocks(asked, answered time.Time, collector int64) Clock {
	if collector == 0 {
		return Clock{}
	}
	return Clock{Ahead: uint64(max(0, asked.UnixNano()-collector)), Behind: uint64(max(0, collector-answered.UnixNano()))}
}
