package analyze

import (
	"cmp"
	"fmt"
	"runtime"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/record/usage"
	"github.com/sketchtap/sketchtap/report"
)

// MaxRecords is how many records of one kind a scope keeps before they are thinned: over 20 minutes of a busy tap.
const MaxRecords = 6 << 20

// maxReconciling bounds the epochs that are reconciled at once, each of which takes tens of megabytes.
const maxReconciling = 8

// archiveName says whose records an archive has.
type archiveName struct {
	scope int    // in Sums.Scopes
	file  string // empty for all files
	kind  record.Kind
}

// recorder reconciles epochs beside the reading, and keeps their records.
type recorder struct {
	Sums
	profile report.Profile
	// queue has the epochs that are being reconciled. It keeps their order, on which thinning depends.
	queue chan chan reconciled
	done  chan error

	archives map[archiveName]*record.Archive
	steps    usageSteps // of the first scope
	// latest is the start of the latest epoch, and revisited are those that came after a later one.
	latest    int64
	revisited map[int]bool // by scope
}

// reconciled is an epoch's records.
type reconciled struct {
	start  int64
	tables map[string]record.Tables // by file, as in an archiveName
	usage  *usage.Table
	err    error
}

// epochReports is the Reports of one epoch, each of another file. They may have to be loaded.
type epochReports struct {
	start int64
	files []string
	load  func(file int) (*report.Report, error)
}

func startRecorder(config Config, files int) *recorder {
	r := &recorder{
		Sums: config.Sums, profile: config.Measure.Profile, archives: map[archiveName]*record.Archive{}, revisited: map[int]bool{},
		queue: make(chan chan reconciled, min(runtime.GOMAXPROCS(0), maxReconciling)-1), done: make(chan error, 1),
	}
	go func() {
		var err error
		for result := range r.queue {
			err = cmp.Or(err, r.keep(<-result, files))
		}
		r.done <- err
	}()
	return r
}

// finish must come before the first call of set.
func (r *recorder) finish() error {
	close(r.queue)
	return <-r.done
}

// needs reports whether a file's Report of an epoch goes into any records.
func (r *recorder) needs(file string, start int64) bool {
	return len(r.Wants) > 0 && slices.ContainsFunc(r.Scopes, func(s query.Scope) bool {
		return (s.Agent == "" || s.Agent == file) && s.Overlaps(start, r.profile.Epoch)
	})
}

// addReports takes those that some files have of one epoch.
func (r *recorder) addReports(reports []*report.Report) {
	e := epochReports{start: reports[0].Start.UnixNano()}
	needed := slices.DeleteFunc(slices.Clone(reports), func(one *report.Report) bool { return !r.needs(one.Taps[0].Agent, e.start) })
	for _, one := range needed {
		e.files = append(e.files, one.Taps[0].Agent)
	}
	e.load = func(file int) (*report.Report, error) { return needed[file], nil }
	if len(needed) > 0 {
		r.add(e)
	}
}

// add waits while all cores have an epoch.
func (r *recorder) add(e epochReports) {
	result := make(chan reconciled, 1)
	r.queue <- result
	go func() {
		made := reconciled{start: e.start}
		made.err = r.reconcile(e, &made)
		result <- made
	}()
}

func (r *recorder) reconcile(e epochReports, made *reconciled) error {
	tables, all := map[string]record.Tables{}, reconcile.NewEpoch(r.profile, len(e.files))
	for i, file := range e.files {
		one, err := e.load(i)
		if err == nil {
			err = all.Add(one)
		}
		if err == nil && r.EachFile && len(e.files) > 1 {
			own := reconcile.NewEpoch(r.profile, 1)
			err = own.Add(one)
			tables[file] = r.tablesOf(own.View())
		}
		if err != nil {
			return err
		}
	}
	view := all.View()
	tables[""] = r.tablesOf(view)
	made.tables, made.usage = tables, view.Usage()
	if r.EachFile && len(e.files) == 1 {
		tables[e.files[0]] = tables[""]
	}
	return nil
}

func (r *recorder) tablesOf(view *reconcile.View) (tables record.Tables) {
	for _, want := range r.Wants {
		tables[want.Kind] = view.Table(want.Kind).Only(want)
	}
	return tables
}

func (r *recorder) keep(e reconciled, files int) error {
	if e.err != nil {
		return e.err
	}
	if r.Scopes[0].Overlaps(e.start, r.profile.Epoch) {
		r.steps.add(e.usage)
	}
	isLate := e.start <= r.latest && len(r.archives) > 0
	r.latest = max(r.latest, e.start)
	for s, scope := range r.Scopes {
		if !scope.Overlaps(e.start, r.profile.Epoch) {
			continue
		}
		r.revisited[s] = r.revisited[s] || isLate && files > 1 && scope.Agent == ""
		for file, tables := range e.tables {
			if file != "" && s > 0 {
				continue
			}
			for _, want := range r.Wants {
				err := r.archive(archiveName{s, file, want.Kind}).Add(tables[want.Kind])
				if err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (r *recorder) archive(name archiveName) *record.Archive {
	if r.archives[name] == nil {
		r.archives[name] = record.NewArchive(r.profile.Key, MaxRecords)
	}
	return r.archives[name]
}

func (r *recorder) set(scope query.Scope, want record.Want) (*record.Set, error) {
	name := archiveName{scope: nearestScope(r.Scopes, scope, r.profile.Epoch), kind: want.Kind}
	isKept := slices.ContainsFunc(r.Wants, func(w record.Want) bool { return w.Kind == want.Kind })
	if isKept && scope.Agent != r.Scopes[name.scope].Agent {
		name.file, isKept = scope.Agent, r.EachFile
	}
	if !isKept {
		return nil, fmt.Errorf("the records for %+v of %+v were not kept", want, scope)
	}
	set, err := r.archive(name).Set(scope.From, scope.To, want)
	if err == nil && r.revisited[name.scope] && name.file == "" {
		set.Notes = append(set.Notes, "a file's clock steps back, so packets that it shares with another file may count twice; sort it with reordercap")
	}
	return set, err
}

// nearestScope is the one of some scopes that starts with another and ends nearest to it, or else the first.
func nearestScope(scopes []query.Scope, scope query.Scope, epoch time.Duration) (nearest int) {
	scope = normal(scope, epoch)
	var least uint64 = 1<<64 - 1
	for i, s := range scopes {
		s = normal(s, epoch)
		apart := uint64(max(s.To, scope.To) - min(s.To, scope.To))
		if s.From == scope.From && apart < least {
			nearest, least = i, apart
		}
	}
	return nearest
}

// normal is the same for scopes that take in the same epochs.
func normal(scope query.Scope, length time.Duration) query.Scope {
	epoch := int64(length)
	return query.Scope{From: scope.From - scope.From%epoch, To: scope.To - 1 - (scope.To-1)%epoch + 1}
}
