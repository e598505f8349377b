package act

import (
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
)

// A phase says what a target has been told of a victim. It is stored before a call and after it,
// so a daemon that is killed in between knows that it is in doubt.
type phase string

const (
	idle     phase = ""
	starting phase = "starting"
	inForce  phase = "in force"
	ending   phase = "ending"
)

const (
	// maxWaiting bounds the events of one victim that wait for their calls.
	maxWaiting = 64
	maxDone    = 2 * maxWaiting
	// leeway is by how much two detectors may differ about the time of one attack.
	leeway = 3 * time.Second
)

// Record is what has been done about one victim. It is part of the stored format.
type Record struct {
	Phase phase `json:"phase,omitempty"`
	// Told is the event of the start, with the filter of the latest update.
	Told detect.Event `json:"told,omitzero"`
	// Done has the IDs of the latest events that need no more calls, and Through is when the live ones were last high.
	// The time is needed too, since two collectors may give one attack different IDs.
	Done    []string  `json:"done,omitempty"`
	Through time.Time `json:"through,omitzero"`
	// Changed is zero for a record that is to be deleted.
	Changed time.Time `json:"changed"`
}

// covers reports whether an event has had its calls.
func (r *Record) covers(e *detect.Event) bool {
	listed := slices.Contains(r.Done, e.ID)
	switch {
	case e.Replay:
		return listed
	case isOver(e):
		return listed || !e.Start.After(r.Through)
	default: // an event that is high again after its end is wanted again
		return listed && !e.Last.After(r.Through.Add(leeway))
	}
}

func (r *Record) markDone(e *detect.Event) {
	if !slices.Contains(r.Done, e.ID) {
		r.Done = slices.Concat(r.Done[max(0, len(r.Done)+1-maxDone):], []string{e.ID})
	}
	if !e.Replay && e.Last.After(r.Through) {
		r.Through = e.Last
	}
}

func isOver(e *detect.Event) bool { return e.State == detect.Ended }

// keyOf names what an event's calls are about, in a form that suits a file and a bus subject.
// Calls are made for a victim and not for an event, because one event's end would undo another's start.
func keyOf(e *detect.Event) string { return digestOf(e.Direction + " " + e.Victim + " " + e.Scanner) }

func digestOf(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:12])
}
