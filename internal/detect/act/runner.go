package act

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/sketchtap/sketchtap/internal/detect"
)

// The limits of each action.
const (
	atOnce           = 4
	perSecond, burst = 10, 20
	// saveTimeout is the most that a store in trouble delays a call by.
	saveTimeout = 500 * time.Millisecond
	loadTimeout = 10 * time.Second
)

// sinceKey is in a Ledger beside the victims' keys. Its record has the time at which the Ledger was new.
const sinceKey = "since"

// runner carries out one target's Plan.
type runner struct {
	target
	ledger  Ledger
	log     *slog.Logger
	opened  time.Time
	limiter *rate.Limiter
	wake    chan struct{}
	slots   chan struct{} // has an entry for each Step under way

	turn       uint64 // in which the records were loaded; only for run
	acting     atomic.Bool
	complained atomic.Int64 // of the Ledger, in Unix seconds

	done, failed atomic.Uint64

	lock sync.Mutex
	plan *Plan
}

func newRunner(t target, ledger Ledger, updates bool, log *slog.Logger) *runner {
	plan := NewPlan()
	plan.Updates = updates
	plan.Repeat = t.repeat
	return &runner{
		target: t, ledger: ledger, log: log.With("action", t.name), plan: plan, opened: time.Now(),
		limiter: rate.NewLimiter(perSecond, burst), wake: make(chan struct{}, 1), slots: make(chan struct{}, atOnce),
	}
}

func (r *runner) want(e detect.Event, heard time.Time) {
	r.lock.Lock()
	r.plan.Want(e, heard)
	r.lock.Unlock()
	r.nudge()
}

func (r *runner) nudge() {
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

// run returns once ctx is done and the calls under way have ended.
func (r *runner) run(ctx context.Context) {
	var steps sync.WaitGroup
	defer steps.Wait()
	sweeps := time.NewTicker(time.Second)
	defer sweeps.Stop()
	for ctx.Err() == nil {
		r.takeTurn(ctx)
		var token <-chan time.Time
		for r.acting.Load() && len(r.slots) < atOnce {
			if r.limiter.Limit() != rate.Inf && r.limiter.Tokens() < 1 {
				token = time.After(time.Second / perSecond)
				break
			}
			step := r.next()
			if step == nil {
				break
			}
			turn := r.turn
			steps.Go(func() { r.carryOut(context.WithoutCancel(ctx), step, turn) })
		}
		select {
		case <-ctx.Done():
		case <-r.wake:
		case <-token:
		case <-sweeps.C:
			r.lock.Lock()
			r.plan.Sweep(time.Now(), r.acting.Load())
			r.lock.Unlock()
		}
	}
}

func (r *runner) next() *Step {
	r.lock.Lock()
	defer r.lock.Unlock()
	step := r.plan.Next(time.Now())
	if step != nil {
		r.slots <- struct{}{}
		r.limiter.Allow()
	}
	return step
}

// takeTurn loads the records whenever another daemon may have changed them.
func (r *runner) takeTurn(ctx context.Context) {
	turn := r.ledger.Turn()
	if turn != 0 && turn != r.turn && len(r.slots) == 0 {
		r.acting.Store(false)
		err := r.load(ctx)
		if err != nil {
			r.complain("what has been done cannot be read, so no call is made", err)
			return
		}
		r.turn = turn
	}
	r.acting.Store(turn != 0 && turn == r.turn)
}

func (r *runner) load(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, loadTimeout)
	defer cancel()
	stored, err := r.ledger.Load(ctx)
	if err != nil {
		return err
	}
	records := map[string]Record{}
	for key, data := range stored {
		record, err := parseRecord(key, data)
		if err != nil {
			r.log.Error("a record of what has been done is damaged, and is left out", "key", key, "cause", err)
			continue
		}
		records[key] = record
	}
	first, known := records[sinceKey]
	delete(records, sinceKey)
	if !known {
		first.Changed = r.opened
		_ = r.save(ctx, sinceKey, first) // it complains, and the next start does the same again
	}
	r.lock.Lock()
	defer r.lock.Unlock()
	r.plan.Load(records, first.Changed, time.Now())
	if !known {
		r.plan.Adopt(time.Now())
	}
	return nil
}

func parseRecord(key string, data []byte) (record Record, err error) {
	err = json.Unmarshal(data, &record)
	if err != nil || record.Phase == idle {
		return record, err
	}
	if keyOf(&record.Told) != key || record.Told.State != detect.Started {
		return record, errors.New("it is not of its victim's start")
	}
	return record, (&detect.Finding{Event: record.Told}).Check()
}

func (r *runner) carryOut(ctx context.Context, step *Step, turn uint64) {
	record := step.Record
	if step.SaveFirst {
		_ = r.save(ctx, step.Key, record) // an attack does not wait for a disk
	}
	if step.Call != nil {
		err := r.call(ctx, step.Call, turn)
		r.lock.Lock()
		record = r.plan.Called(step, err, time.Now())
		r.lock.Unlock()
	}
	var err error
	if r.mayRecord(turn) {
		err = r.save(ctx, step.Key, record)
	}
	r.lock.Lock()
	r.plan.Saved(step, err)
	<-r.slots
	r.lock.Unlock()
	r.nudge()
}

// mayRecord is false once another daemon may have written newer records.
func (r *runner) mayRecord(turn uint64) bool { return r.ledger.Turn() == turn }

func (r *runner) call(ctx context.Context, call *Call, turn uint64) error {
	if r.ledger.Turn() != turn {
		return &Refusal{Cause: errors.New("it is another collector's turn")}
	}
	err := r.send(ctx, call)
	if err != nil {
		r.log.Error("an action failed", "state", call.State, "victim", call.Victim, "cause", err, "failed", r.failed.Add(1))
		return err
	}
	r.done.Add(1)
	return nil
}

func (r *runner) save(ctx context.Context, key string, record Record) error {
	var data []byte
	if !record.Changed.IsZero() {
		data, _ = json.Marshal(record) // its numbers are finite
	}
	ctx, cancel := context.WithTimeout(ctx, saveTimeout)
	defer cancel()
	err := r.ledger.Save(ctx, key, data)
	if err != nil {
		r.complain("what has been done cannot be saved, so a restart may repeat a call or miss an end", err)
	}
	return err
}

// complain logs at most once a minute.
func (r *runner) complain(message string, cause error) {
	now := time.Now().Unix()
	if now-r.complained.Load() >= 60 {
		r.complained.Store(now)
		r.log.Error(message, "cause", cause)
	}
}

// counts are zero at a collector that leaves the calls to another.
func (r *runner) counts() (active, owed int) {
	r.lock.Lock()
	defer r.lock.Unlock()
	if r.ledger.Turn() == 0 {
		return 0, 0
	}
	return r.plan.Counts(time.Now())
}

func (r *runner) dropped() uint64 {
	r.lock.Lock()
	defer r.lock.Unlock()
	return r.plan.Dropped
}

// drain waits until no call is owed, or for so long. It gives up sooner once no call has succeeded for a while.
func (r *runner) drain(limit, withoutSuccess time.Duration) {
	began := time.Now()
	succeeded := began
	done := r.done.Load()
	for time.Since(began) < limit && time.Since(succeeded) < withoutSuccess {
		_, owed := r.counts()
		if owed == 0 && (r.acting.Load() || r.ledger.Turn() == 0) {
			return
		}
		time.Sleep(10 * time.Millisecond)
		if r.done.Load() != done {
			done = r.done.Load()
			succeeded = time.Now()
		}
	}
}
