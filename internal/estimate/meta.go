// Package estimate has what all answers share. The packages below it turn Reports into figures with intervals.
// They do no I/O, and know nothing of requests or tables. docs/architecture.md explains the estimators.
package estimate

import (
	"time"
)

// Meta is in every answer but the summary.
type Meta struct {
	// From and To bound the epochs that were used, and are absent if there were none.
	From time.Time `json:"from,omitzero"`
	To   time.Time `json:"to,omitzero"`
	// Seconds is the time that rates are over: that in which some tap was measuring.
	Seconds      float64  `json:"seconds"`
	Source       string   `json:"source"`
	Deduplicated bool     `json:"deduplicated"`
	Notes        []string `json:"notes"`
	// Unseen is the most packets that could match and have left no record, at 95%.
	Unseen *float64 `json:"unseen_packets,omitempty"`
	// NoData says that no tap reported in the range, so that nothing is known of it.
	NoData bool `json:"no_data,omitempty"`
}

// Remarks say what limits the answer.
func (m Meta) Remarks() []string { return m.Notes }

// Step is a time that has a value in a series.
type Step struct {
	Start   time.Time `json:"start"`
	Seconds float64   `json:"seconds"`
}
