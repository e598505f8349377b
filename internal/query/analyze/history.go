package analyze

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/report"
)

// maxBuckets bounds a history's memory. When there would be more, each becomes twice as long.
const maxBuckets = 40

// part is what was measured over some time: sketches, or a full count.
type part[P any] interface {
	absorb(other P) error
	// shelve moves what it has of a file out of memory.
	shelve(file string, to *shelf)
	view(agent string) (*reconcile.View, error)
}

// history is a query.Backend in memory. It has the scopes that were named beforehand exactly,
// and answers for others from buckets, if it was asked to keep them.
type history[P part[P]] struct {
	newPart func() P
	epoch   time.Duration
	shelf   *shelf // nil where the files are few

	lock     sync.Mutex
	scopes   map[query.Scope]P
	buckets  map[int64]P // nil if none are kept
	bucketed query.Scope
	width    int64
	extents  map[int64][2]int64 // of each bucket's epochs
	taps     map[string]*tap
	views    map[query.Scope]*reconcile.View
	records  func(query.Scope, record.Want) (*record.Set, error)
	steps    *usageSteps // nil for a full count
	exact    bool
}

// IsExact reports whether it is a full count.
func (h *history[P]) IsExact() bool { return h.exact }

// tap is what a file has held so far.
type tap struct {
	query.TapState
	found   report.Findings
	packets uint64
}

func newHistory[P part[P]](config Config, shelf *shelf, newPart func() P) *history[P] {
	epoch := config.Measure.Profile.Epoch
	h := &history[P]{
		newPart: newPart, epoch: epoch, scopes: map[query.Scope]P{}, bucketed: config.Scopes[0], width: int64(epoch),
		extents: map[int64][2]int64{}, taps: map[string]*tap{}, views: map[query.Scope]*reconcile.View{},
		exact: config.Exact, shelf: shelf,
	}
	for _, scope := range config.Scopes {
		h.scopes[normal(scope, h.epoch)] = newPart()
	}
	if config.OverTime {
		h.buckets = map[int64]P{}
	}
	return h
}

// add gives add every part that an epoch of a file belongs in.
func (h *history[P]) add(file string, start int64, seen *report.Tap, add func(P) error) error {
	h.lock.Lock()
	defer h.lock.Unlock()
	for scope, p := range h.scopes {
		if scope.Overlaps(start, h.epoch) {
			if err := add(p); err != nil {
				return err
			}
		}
	}
	if !h.bucketed.Overlaps(start, h.epoch) {
		return nil
	}
	h.noteTap(file, start, seen)
	if h.buckets == nil {
		return nil
	}
	for !h.has(start) && len(h.buckets) == maxBuckets {
		if err := h.coarsen(); err != nil {
			return err
		}
	}
	return add(h.bucket([2]int64{start, start + int64(h.epoch)}))
}

// finish gives back the descriptor and the memory of a file that will be read no further.
func (h *history[P]) finish(file capture) {
	_ = file.Close() // it was only read
	if h.shelf == nil {
		return
	}
	h.lock.Lock()
	defer h.lock.Unlock()
	for _, p := range h.scopes {
		p.shelve(file.name, h.shelf)
	}
	for _, p := range h.buckets {
		p.shelve(file.name, h.shelf)
	}
}

func (h *history[P]) noteTap(file string, start int64, seen *report.Tap) {
	t, end := h.taps[file], time.Unix(0, start).Add(h.epoch).UTC()
	if t == nil {
		t = &tap{TapState: query.TapState{Agent: file, Input: "file", Kind: query.Replay}}
		h.taps[file] = t
	}
	t.found.Add(seen.Findings)
	if t.Frames, t.packets = t.Frames+seen.Frames, t.packets+seen.Packets(); end.After(t.LastEpoch) {
		t.Epochs, t.LastEpoch, t.LastSeen = t.Epochs+1, end, end
	}
}

func (h *history[P]) has(at int64) bool {
	_, found := h.buckets[at-at%h.width]
	return found
}

func (h *history[P]) bucket(extent [2]int64) P {
	start := extent[0] - extent[0]%h.width
	if !h.has(start) {
		h.buckets[start], h.extents[start] = h.newPart(), extent
	}
	h.extents[start] = [2]int64{min(h.extents[start][0], extent[0]), max(h.extents[start][1], extent[1])}
	return h.buckets[start]
}

func (h *history[P]) coarsen() error {
	buckets, extents := h.buckets, h.extents
	h.buckets, h.extents, h.width = map[int64]P{}, map[int64][2]int64{}, 2*h.width
	for _, start := range slices.Sorted(maps.Keys(buckets)) {
		if !h.has(start) {
			h.buckets[start-start%h.width], h.extents[start-start%h.width] = buckets[start], extents[start]
		} else if err := h.bucket(extents[start]).absorb(buckets[start]); err != nil {
			return err
		}
	}
	return nil
}

// within lists the starts of the buckets that have an epoch in the scope.
func (h *history[P]) within(scope query.Scope) []int64 {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(h.buckets)), func(start int64) bool {
		extent := h.extents[start]
		return !scope.Overlaps(extent[0], time.Duration(extent[1]-extent[0]))
	})
}

func (h *history[P]) View(_ context.Context, scope query.Scope) (*reconcile.View, error) {
	if view := h.views[scope]; view != nil {
		return view, nil
	}
	p, named := h.scopes[normal(scope, h.epoch)]
	if !named {
		p = h.newPart()
		for _, start := range h.within(scope) {
			if err := p.absorb(h.buckets[start]); err != nil {
				return nil, err
			}
		}
	}
	view, err := p.view(scope.Agent)
	if err != nil {
		return nil, err
	}
	if scope.Agent == h.bucketed.Agent { // the query flow looks at every file in turn
		h.views[scope] = view
	}
	return view, nil
}

func (h *history[P]) Taps(_ context.Context, scope query.Scope) (taps []query.TapState, _ error) {
	for _, file := range slices.Sorted(maps.Keys(h.taps)) {
		if scope.Agent == "" || scope.Agent == file {
			t := *h.taps[file]
			t.Findings = query.FindingsOf(t.found, t.Frames, t.packets)
			taps = append(taps, t.TapState)
		}
	}
	return taps, nil
}

func (h *history[P]) Records(_ context.Context, scope query.Scope, want record.Want) (*record.Set, error) {
	return h.records(scope, want)
}
