package act

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/detect/flowspec"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

// Updated is the state of a call that says that the filter has changed. Only an action that asked for such calls gets one.
const Updated = "update"

// Call is one thing that an action is told.
type Call struct {
	detect.Event
	// Previous is the filter that an update replaces.
	Previous *filtering `json:"previous,omitempty"`

	// First is the event as its start described it. A receiver that knows an alert by its labels needs the same ones to the end.
	First detect.Event `json:"-"`
	// Repeat marks a start that is only sent again because the target forgets.
	Repeat bool `json:"-"`
}

// JSON is the line that a program gets, and a webhook by default.
func (c *Call) JSON() []byte {
	data, _ := json.Marshal(c) // its numbers are finite
	return append(data, '\n')
}

// filtering is the part of an event that an action puts in force, and must take away again.
type filtering struct {
	Filter      string             `json:"filter"`
	Match       flowspec.Match     `json:"match,omitempty"`
	Tcpdump     string             `json:"tcpdump,omitempty"`
	AttackShare *interval.Estimate `json:"attack_share"`
	UsualShare  *interval.Estimate `json:"usual_share"`
}

func filteringOf(e *detect.Event) *filtering {
	return &filtering{Filter: e.Filter, Match: e.Match, Tcpdump: e.Tcpdump, AttackShare: e.AttackShare, UsualShare: e.UsualShare}
}

func (f *filtering) applyTo(e *detect.Event) {
	e.Filter = f.Filter
	e.Match = f.Match
	e.Tcpdump = f.Tcpdump
	e.AttackShare = f.AttackShare
	e.UsualShare = f.UsualShare
}

// filtersAlike goes by the match where there is one, since the filter's text also varies with the frames' tags.
func filtersAlike(a, b *detect.Event) bool {
	return cmp.Or(a.Tcpdump, a.Filter) == cmp.Or(b.Tcpdump, b.Filter)
}

// target is a program or a webhook.
type target struct {
	name string // in logs and metrics
	// identity is the same at two collectors only if their calls reach the same receiver.
	identity string
	// repeat is how often a start is sent again while its event lasts, or zero.
	repeat time.Duration
	// send makes one attempt. After any error but a Refusal, the call may or may not have had its effect.
	send func(context.Context, *Call) error
}

// Refusal is the failure of a call that has surely had no effect.
type Refusal struct {
	Cause error
	// Final says that the same call would be refused again.
	Final bool
	// RetryAfter is how long the receiver wants no call at all.
	RetryAfter time.Duration
}

func (r *Refusal) Error() string { return r.Cause.Error() }

func refusalIn(err error) *Refusal {
	refusal, _ := errors.AsType[*Refusal](err)
	return refusal
}
