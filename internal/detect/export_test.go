package detect

import (
	"github.com/sketchtap/sketchtap/report"
)

// AddCounted is Add for packets that were counted exactly, so that one sample can do for many.
func (t *Tap) AddCounted(record report.Record, at int64) {
	t.sample.at = at
	t.sample.Record = record
	t.keepUpWith(at)
	t.add(&t.sample, &t.digest)
}
