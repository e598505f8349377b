package reconcile

import (
	"slices"

	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// The rows of all taps' tallies, and of their own flow samples, that an epoch takes in. They bound its time and memory.
const (
	maxPicked  = 1 << 20
	maxCounted = 1 << 18
	// crowdPicked stands in for maxPicked where taps are so many that reading their Reports takes most of an epoch.
	crowdPicked, crowd = 1 << 18, 64
	// The same for their accounts, in each direction.
	maxHosts, maxKept = 1 << 21, 1 << 18
)

// Epoch reconciles what several taps saw at one time.
type Epoch struct {
	merged *report.Report
	taps   int
	counts []ownCount
	// What has been added so far: taps, and their accounts' rows by direction.
	added       int
	hosts, kept [2]int
}

// ownCount is a flow of one tap's flow sample. It is exact for that tap, even if another's flow takes its slot in a merge.
type ownCount struct {
	key            packet.Key
	tap            report.TapID
	packets, bytes uint64
}

// NewEpoch shares its room evenly between so many taps.
func NewEpoch(profile report.Profile, taps int) *Epoch {
	return &Epoch{merged: report.New(profile), taps: max(taps, 1)}
}

// Add takes the Report of one tap, and does not change it.
func (e *Epoch) Add(r *report.Report) error {
	room := maxPicked / e.taps
	if e.taps > crowd {
		room = crowdPicked / e.taps
	}
	own := *r
	own.Sketches, own.Taps = report.Sketches{}, nil
	for _, tap := range r.Taps {
		if len(tap.Tally.Flows)+len(tap.Tally.Evicted) > room {
			tap.Tally = withEvicted(tap.Tally).Trimmed(room)
		}
		tap.Accounts = e.fitAccounts(tap.Accounts)
		own.Taps = append(own.Taps, tap)
	}
	if e.taps > 1 && len(r.Taps) == 1 {
		e.keepCounts(r)
	}
	return e.merged.Overlay(&own)
}

// fitAccounts gives a tap an even share of the room for flows that the taps before it have left. Hosts get all that is left.
func (e *Epoch) fitAccounts(a *report.Accounts) *report.Accounts {
	waiting := max(1, e.taps-e.added)
	e.added++
	if a == nil {
		return nil
	}
	hosts := maxHosts - max(e.hosts[report.In], e.hosts[report.Out])
	kept := (maxKept - max(e.kept[report.In], e.kept[report.Out])) / waiting
	if slices.ContainsFunc(a.Ledgers[:], func(l report.Ledger) bool { return len(l.Hosts) > hosts || len(l.Flows) > kept }) {
		a = a.Trimmed(hosts, kept)
	}
	for d := range a.Ledgers {
		e.hosts[d] += len(a.Ledgers[d].Hosts)
		e.kept[d] += len(a.Ledgers[d].Flows)
	}
	return a
}

// keepCounts takes flows in the order of their slots, which has nothing to do with their sizes.
func (e *Epoch) keepCounts(r *report.Report) {
	room, tap := max(maxCounted/e.taps, 1), r.Taps[0].ID()
	if e.counts == nil {
		e.counts = make([]ownCount, 0, e.taps*min(room, r.Flows.Scale().Filled))
	}
	for _, flow := range r.Flows.All() {
		if room == 0 {
			return
		}
		e.counts = append(e.counts, ownCount{flow.Key, tap, flow.Packets, flow.Bytes})
		room--
	}
}

// Tables are the epoch's records.
func (e *Epoch) Tables() record.Tables { return e.View().Tables() }

// View is for those who need only one of the tables.
func (e *Epoch) View() *View { return newView(e.merged, e.counts, nil) }

// Merged reconciles a merge of all taps, over any time.
func Merged(r *report.Report) record.Tables {
	if isExported(r) && !r.End.IsZero() {
		table := exportedTable(r)
		return record.Tables{table, table}
	}
	return NewView(r).Tables()
}

// Tables are the view's records of both kinds.
func (v *View) Tables() record.Tables {
	return record.Tables{v.Table(record.Flows), v.Table(record.Packets)}
}
