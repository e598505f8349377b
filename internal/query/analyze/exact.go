package analyze

import (
	"context"
	"errors"
	"io"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// frames are the totals of some, and the times of the first and the last in Unix microseconds.
type frames struct {
	totals      report.Counters
	first, last int64
}

func (f *frames) add(other *frames) {
	f.totals.Add(other.totals)
	f.first, f.last = min(f.first, other.first), max(f.last, other.last)
}

// table counts every IP frame of one file. It grows with the number of flows.
type table struct {
	frames
	foreign    report.Foreign
	start, end time.Time
	index      map[packet.Key]int
	flows      []report.Flow
	pairs      map[report.Pair]struct{}
	alike      map[likeness]uint64
	shelved    []*shelved        // more flows and pairs
	epochs     map[int64]*frames // by start; kept along with alike
}

func newTable() *table {
	return &table{
		frames: frames{first: math.MaxInt64}, index: map[packet.Key]int{}, pairs: map[report.Pair]struct{}{},
		alike: map[likeness]uint64{}, epochs: map[int64]*frames{},
	}
}

func (t *table) count(key packet.Key, packets, bytes uint64) (isNew bool) {
	i, found := t.index[key]
	if !found {
		i = len(t.flows)
		t.index[key], t.flows = i, append(t.flows, report.Flow{Key: key})
	}
	flow := &t.flows[i]
	flow.Packets, flow.Sightings, flow.Bytes = flow.Packets+packets, flow.Sightings+packets, flow.Bytes+bytes
	return !found
}

func (t *table) span(start, end time.Time) {
	if t.end.IsZero() || start.Before(t.start) {
		t.start = start
	}
	if end.After(t.end) {
		t.end = end
	}
}

func (t *table) addBatch(kind packet.KeyKind, burst *packet.Burst, batch *packet.Batch) {
	t.totals.AddBatch(batch)
	t.foreign.AddBatch(burst, batch)
	for row := range batch.Count {
		if !batch.IsIP(row) {
			continue
		}
		key := batch.Key(row)
		if t.count(kind.Narrow(key), 1, uint64(burst.Wire[row])) || kind == packet.Source || kind == packet.Destination {
			t.pairs[report.Pair{Src: key.Src, Dst: key.Dst}] = struct{}{}
		}
	}
}

func (f *frames) addTimes(burst *packet.Burst) {
	if burst.Times != nil && burst.Count > 0 {
		times := burst.Times[:burst.Count]
		f.first, f.last = min(f.first, slices.Min(times)/1e3), max(f.last, slices.Max(times)/1e3)
	}
}

// absorb leaves out the details, which only the tables of named scopes are asked for.
func (t *table) absorb(other *table) {
	t.add(&other.frames)
	t.foreign.Merge(other.foreign)
	t.span(other.start, other.end)
	for _, flow := range other.flows {
		t.count(flow.Key, flow.Packets, flow.Bytes)
	}
	maps.Copy(t.pairs, other.pairs)
	t.shelved = append(t.shelved, other.shelved...)
}

// counts has a table for each file.
type counts struct {
	key   packet.KeyKind
	files map[string]*table
	// isNamed is set for a scope that was named beforehand, and not for a bucket.
	isNamed bool
}

func (c counts) of(file string) *table {
	if c.files[file] == nil {
		c.files[file] = newTable()
	}
	return c.files[file]
}

func (c counts) absorb(other counts) error { //nolint:unparam // the interface part needs it
	for file, t := range other.files {
		c.of(file).absorb(t)
	}
	return nil
}

func (c counts) shelve(file string, to *shelf) {
	if t := c.files[file]; t != nil {
		t.shelve(to)
	}
}

// taps lists one file, or all if agent is empty.
func (c counts) taps(agent string) (taps []report.Tap) {
	for _, file := range slices.Sorted(maps.Keys(c.files)) {
		if t := c.files[file]; agent == "" || agent == file {
			taps = append(taps, report.Tap{Agent: file, Counters: t.totals, Foreign: t.foreign, First: t.first, Last: t.last})
		}
	}
	return taps
}

func (c counts) view(agent string) (*reconcile.View, error) {
	all, exact := newTable(), reconcile.Exact{Key: c.key, Taps: c.taps(agent)}
	for _, tap := range exact.Taps {
		if len(c.files) == 1 {
			all = c.files[tap.Agent]
		} else {
			all.absorb(c.files[tap.Agent])
		}
		err := all.unshelve()
		if err != nil {
			return nil, err
		}
	}
	exact.Start, exact.End, exact.Flows, exact.Pairs = all.start, all.end, all.flows, slices.Collect(maps.Keys(all.pairs))
	return exact.View(), nil
}

func countExactly(ctx context.Context, config Config, files []capture, shelf *shelf) (query.Backend, error) {
	profile := config.Measure.Profile
	parser, err := config.Measure.NewParser()
	if err != nil {
		return nil, err
	}
	h, batch := newHistory(config, shelf, func() counts { return counts{key: profile.Key, files: map[string]*table{}} }), new(packet.Batch)
	for scope, c := range h.scopes {
		c.isNamed = true
		h.scopes[scope] = c
	}
	h.records = (&exactRecords{h, config, map[query.Scope]exactTables{}}).set
	return h, dataplane.GuardMapping(func() error {
		for _, file := range files {
			for file.Split(profile.Epoch); ctx.Err() == nil; {
				burst, err := file.Receive()
				if errors.Is(err, io.EOF) {
					break
				} else if err != nil {
					return err
				}
				parser.Parse(burst, batch)
				start := profile.EpochStart(file.Time())
				var seen report.Tap
				seen.AddBatch(batch)
				if err := h.add(file.name, start.UnixNano(), &seen, func(c counts) error {
					t := c.of(file.name)
					t.span(start, start.Add(profile.Epoch))
					t.addTimes(burst)
					t.addBatch(profile.Key, burst, batch)
					if config.Details && c.isNamed {
						t.addDetails(parser, profile.Key, start, burst, batch)
					}
					return nil
				}); err != nil {
					return err
				}
			}
			h.finish(file)
		}
		return ctx.Err()
	})
}
