package traffic

import (
	"math"

	"github.com/sketchtap/sketchtap/internal/record"
)

// Period is the time from From up to, but not including, Until. Both are in Unix nanoseconds.
type Period struct{ From, Until int64 }

// Always is all time.
var Always = Period{math.MinInt64, math.MaxInt64}

// Instant is the period of one nanosecond.
func Instant(at int64) Period { return Period{at, at + 1} }

// PeriodOf is the time that a span's records lie in.
func PeriodOf(span *record.Span) Period { return Period{span.Start, span.End} }

func (p Period) covers(other Period) bool { return p.From <= other.From && other.Until <= p.Until }
