package estimate

import (
	"slices"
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
}

// Remarks say what limits the answer.
func (m Meta) Remarks() []string { return m.Notes }

// Note adds to what every answer of a view from [View.Using] says.
func (v *View) Note(notes ...string) { v.notes = slices.Concat(v.notes, notes) }

// Source is the one that the view answers from, or "" for the best.
func (v *View) Source() string { return v.source }

// Start is when the view's first epoch began, or zero if it has none.
func (v *View) Start() time.Time { return v.start }
