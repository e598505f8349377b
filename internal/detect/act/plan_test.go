package act

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
)

// rehearsal drives a Plan, whose calls all have one outcome.
type rehearsal struct {
	*Plan
	now     time.Time
	outcome error
	calls   []Call
}

func newRehearsal() *rehearsal {
	r := &rehearsal{Plan: NewPlan(), now: time.Date(2026, time.March, 1, 0, 0, 0, 0, time.UTC)}
	r.Load(nil, r.now, r.now)
	return r
}

func (r *rehearsal) event(id int, state, filter string) detect.Event {
	return detect.Event{ID: fmt.Sprintf("%016x", id), State: state, Victim: "192.0.2.80", Direction: detect.Inbound, Filter: filter, Start: r.now, Last: r.now}
}

func (r *rehearsal) pass(length time.Duration) {
	for end := r.now.Add(length); r.now.Before(end); r.now = r.now.Add(time.Second) {
		r.Sweep(r.now, true)
		for step := r.Next(r.now); step != nil; step = r.Next(r.now) {
			if step.Call != nil {
				r.calls = append(r.calls, *step.Call)
				r.Called(step, r.outcome, r.now)
			}
			r.Saved(step, nil)
		}
	}
}

func (r *rehearsal) expect(t *testing.T, want ...string) {
	t.Helper()
	var got []string
	for _, call := range r.calls {
		got = append(got, call.State+" "+call.Filter)
	}
	if !slices.Equal(got, want) {
		t.Fatalf("the calls are %q, want %q", got, want)
	}
}

func TestANewFilterReachesOnlyAnActionThatAsksForIt(t *testing.T) {
	for updates, want := range map[bool][]string{false: {"start udp", "end udp"}, true: {"start udp", "update udp or tcp", "end udp or tcp"}} {
		r := newRehearsal()
		r.Updates = updates
		r.Want(r.event(1, detect.Ongoing, "udp"), r.now)
		r.pass(time.Second)
		r.Want(r.event(1, detect.Ongoing, "udp or tcp"), r.now)
		r.pass(time.Minute)
		r.Want(r.event(1, detect.Ended, "icmp"), r.now)
		r.pass(time.Minute)
		r.expect(t, want...)
		if updates && !strings.Contains(string(r.calls[1].JSON()), `"previous":{"filter":"udp"`) {
			t.Errorf("the update is %s", r.calls[1].JSON())
		}
	}
}

func TestAStartIsRepeatedForATargetThatForgets(t *testing.T) {
	r := newRehearsal()
	r.Repeat = time.Minute
	r.Want(r.event(1, detect.Ongoing, "udp"), r.now)
	r.pass(time.Second)
	r.Want(r.event(1, detect.Unknown, "tcp"), r.now)
	r.pass(150 * time.Second)
	r.expect(t, "start udp", "start tcp", "start tcp")
	if r.calls[0].Repeat || !r.calls[2].Repeat || r.calls[2].First.Filter != "udp" {
		t.Errorf("the calls are %+v", r.calls)
	}
}

func TestAMissedAttackIsAReplayAndThenForgotten(t *testing.T) {
	for down, calls := range map[time.Duration]int{10 * time.Minute: 2, 2 * time.Hour: 0} {
		r := newRehearsal()
		r.outcome = &Refusal{Cause: errors.New("down")}
		r.Want(r.event(1, detect.Ended, "udp"), r.now)
		r.pass(down)
		r.outcome = nil
		r.calls = nil
		r.pass(3 * time.Hour)
		if len(r.calls) != calls || calls > 0 && !r.calls[0].Replay || (r.Dropped == 1) != (calls == 0) || len(r.victims) > 0 {
			t.Errorf("after %v the calls are %+v, with %d dropped and %d victims left", down, r.calls, r.Dropped, len(r.victims))
		}
	}
}

func TestAnEndThatAlwaysFailsIsGivenUp(t *testing.T) {
	r := newRehearsal()
	r.Want(r.event(1, detect.Ongoing, "udp"), r.now)
	r.pass(time.Second)
	r.outcome = errors.New("status 1")
	r.Want(r.event(1, detect.Ended, "udp"), r.now)
	r.pass(failureLimit + time.Hour)
	active, owed := r.Counts(r.now)
	if active+owed > 0 || r.Dropped != 1 || len(r.calls) < 50 || len(r.calls) > 150 {
		t.Errorf("%d calls leave %d in force, %d owed and %d dropped", len(r.calls), active, owed, r.Dropped)
	}
}

func TestAFullPlanDropsStartsAndNeverEnds(t *testing.T) {
	r := newRehearsal()
	first := r.event(1, detect.Ongoing, "udp")
	r.Want(first, r.now)
	r.pass(time.Second)
	for i := range maxVictims {
		other := r.event(i+2, detect.Ongoing, "tcp")
		other.Victim = fmt.Sprint("10.0.", i/256, ".", i%256)
		r.Want(other, r.now)
	}
	first.State = detect.Ended
	r.Want(first, r.now)
	end := r.nextCall(r.victims[keyOf(&first)], r.now)
	if r.Dropped != 1 || len(r.victims) != maxVictims || end == nil || end.State != detect.Ended {
		t.Errorf("%d are dropped, and the first victim gets %+v", r.Dropped, end)
	}
}

func TestWhatAReleaseMayHaveStartedGetsItsEnd(t *testing.T) {
	r := newRehearsal()
	old := r.event(1, detect.Unknown, "udp")
	r.Want(old, r.now)
	r.now = r.now.Add(24 * time.Hour)
	r.Load(nil, r.now, r.now)
	r.Adopt(r.now)
	r.pass(2 * time.Minute)
	r.expect(t)
	old.State = detect.Ended
	r.Want(old, r.now)
	r.pass(time.Minute)
	r.expect(t, "end udp")
}

func FuzzRecord(f *testing.F) {
	told := detect.Event{ID: "0123456789abcdef", State: detect.Started, Victim: "192.0.2.80", Direction: detect.Inbound, Start: time.Unix(1e9, 0)}
	f.Add(fmt.Appendf(nil, `{"phase":"in force","told":%s}`, (&Call{Event: told}).JSON()))
	f.Fuzz(func(t *testing.T, data []byte) {
		record, err := parseRecord(keyOf(&told), data)
		if err != nil {
			return
		}
		r := newRehearsal()
		r.Load(map[string]Record{keyOf(&told): record}, r.now, r.now)
		r.Finish()
		r.pass(time.Second)
		for _, call := range r.calls {
			if call.Victim != told.Victim {
				t.Errorf("an action would get the victim %q", call.Victim)
			}
		}
	})
}
