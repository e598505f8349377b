package store

import (
	"cmp"
	"context"
	"math"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/report"
)

const (
	// remembered is how long before a range a tap must have stopped not to be missed in it.
	remembered = time.Hour
	// leeway is how late a live Report may be before it counts as missing.
	leeway = 2 * time.Second
)

// activity is what the labels of one tap's records say.
type activity struct {
	query.TapState
	first, last int64
	clock       bus.Clock // the latest skew, and all the steps
	found       report.Findings
	packets     uint64
	gapless     bool

	epoch   time.Duration // its latest
	covered time.Duration // the time that it has Reports for
}

// mayLack is the most epochs that a tap which is not live can be missing: those of the others of its time.
func (a activity) mayLack(inScope activity, all map[tapName]activity) (most int) {
	for _, other := range all {
		if a.gapless {
			break
		} else if other.first < a.last+int64(time.Minute) && a.first < other.last {
			most = max(most, int((other.covered-inScope.covered)/a.epoch))
		}
	}
	return most
}

func (s *Store) activityOf(records []*record) activity {
	a := activity{TapState: query.TapState{Agent: records[0].Agent, Input: records[0].Input}, first: math.MaxInt64}
	epochs := map[int64]bool{}
	for _, r := range records {
		first, last := r.extent()
		a.first, a.last = min(a.first, first), max(a.last, last)
		a.Frames, a.Dropped, a.Epochs = a.Frames+r.Frames, a.Dropped+r.Dropped, a.Epochs+int(r.Rollup.Epochs)
		a.SummaryBytes, a.BytesSaved = a.SummaryBytes+r.SummaryBytes, a.BytesSaved+int64(r.EvenBytes-r.SummaryBytes)
		if r.Rollup.Through == 0 {
			epochs[r.Start] = true
		}
		a.found.Add(r.Findings)
		a.packets += r.Packets
		a.clock.Steps += r.Clock.Steps
		if arrived := r.lastArrival(); arrived.After(a.LastSeen) {
			a.epoch = s.lastEpochOf(r)
			a.clock.Ahead, a.clock.Behind, a.gapless = r.Clock.Ahead, r.Clock.Behind, r.Gapless != 0
			a.LastSeen, a.Kind = arrived.UTC(), map[bool]string{false: query.Live, true: query.Replay}[r.Replay]
		}
	}
	a.Epochs, a.LastEpoch = a.Epochs+len(epochs), time.Unix(0, a.last).UTC()
	longest, isMixed := s.longestEpoch(records)
	a.epoch = cmp.Or(a.epoch, longest)
	a.covered = time.Duration(a.Epochs) * longest
	if isMixed {
		a.covered = s.covered(records)
	}
	return a
}

func (s *Store) recordsByTap(profile report.Profile, scope query.Scope) [][]*record {
	pl := s.newPlan(profile, scope)
	pl.byTap = true
	s.lock.Lock()
	pl.fill(&s.index)
	s.lock.Unlock()
	return pl.byTapName()
}

func (s *Store) activities(profile report.Profile, scope query.Scope) (all []activity) {
	for _, records := range s.recordsByTap(profile, scope) {
		all = append(all, s.activityOf(records))
	}
	return all
}

// Taps implements query.Backend. It reads labels only.
func (s *Store) Taps(ctx context.Context, scope query.Scope) ([]query.TapState, error) {
	profile, err := s.ready(ctx)
	if err != nil {
		return nil, err
	}
	within, now := map[tapName]activity{}, time.Now()
	slack := leeway + s.Spread(profile.Epoch)
	var end int64 // of all that was reported
	for _, a := range s.activities(profile, scope) {
		within[tapName{a.Agent, a.Input}], end = a, max(end, a.last)
	}

	var taps []query.TapState
	wider := query.Scope{From: max(0, scope.From-int64(remembered)), To: query.Everything.To, Agent: scope.Agent}
	for _, around := range s.activities(profile, wider) {
		if around.first-int64(around.clock.Ahead) >= scope.To {
			continue
		}
		tap, in := around.TapState, within[tapName{around.Agent, around.Input}]
		current := report.Profile{Epoch: around.epoch}
		then := report.Profile{Epoch: cmp.Or(in.epoch, around.epoch)}
		if s.names == Agents {
			tap.EpochSeconds = then.Epoch.Seconds()
		}
		tap.Frames, tap.Dropped, tap.Epochs = in.Frames, in.Dropped, in.Epochs
		tap.SummaryBytes, tap.BytesSaved = in.SummaryBytes, in.BytesSaved
		tap.Findings = query.FindingsOf(in.found, in.Frames, in.packets)
		skew := map[bool]activity{false: around, true: in}[in.Epochs > 0].clock.Skew()
		tap.ClockSkew, tap.ClockSteps, tap.Skewed = skew.Round(time.Millisecond).Seconds(), in.clock.Steps, skew.Abs() > then.Epoch/10

		// It should have reported from when it began: a replay while others did, a live tap until now.
		due := end
		if tap.Kind == query.Live {
			due = min(scope.To, current.EpochStart(now.Add(-slack)).UnixNano())
			tap.Silent = now.Sub(tap.LastSeen) > 2*current.Epoch+slack
		}
		due = min(due, around.last+int64(remembered))
		from := max(around.first, then.EpochStart(time.Unix(0, scope.From)).UnixNano())
		if in.Epochs > 0 && s.mixesEpochs() { // its epoch may have been shorter at the range's start
			from = max(from, min(in.first, scope.From))
		}
		lacking := time.Duration(max(due, in.last)-from) - in.covered
		tap.Missing = max(0, int((lacking+then.Epoch-1)/then.Epoch))
		if tap.Kind == query.Replay {
			tap.Missing = min(tap.Missing, around.mayLack(in, within))
		}
		taps = append(taps, tap)
	}
	return taps, nil
}

// Vanished lists the live taps that have been silent for too long to be among those of a recent range, but for less than a week.
func (s *Store) Vanished(now time.Time) (taps []query.TapState) {
	const week = 7 * 24 * time.Hour
	s.lock.Lock()
	defer s.lock.Unlock()
	for name, last := range s.index.lastLive {
		if silence := now.Sub(last); silence > week {
			delete(s.index.lastLive, name)
		} else if silence > remembered/2 {
			taps = append(taps, query.TapState{Agent: name.agent, Input: name.input, Kind: query.Live, LastSeen: last, Silent: true})
		}
	}
	slices.SortFunc(taps, func(a, b query.TapState) int { return b.LastSeen.Compare(a.LastSeen) })
	return taps
}
