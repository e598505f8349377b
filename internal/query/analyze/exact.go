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

// table counts every IP frame of one file. It grows with the number of flows.
type table struct {
	totals     report.Counters
	foreign    report.Foreign
	start, end time.Time
	index      map[packet.Key]int
	flows      []report.Flow
	pairs      map[report.Pair]struct{}
	alike      map[likeness]uint64
	shelved    []*shelved // more flows and pairs
	// The times of its first and last frame, in Unix microseconds.
	first, last int64
}

func newTable() *table {
	return &table{index: map[packet.Key]int{}, pairs: map[report.Pair]struct{}{}, alike: map[likeness]uint64{}, first: math.MaxInt64}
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

func (t *table) addTimes(burst *packet.Burst) {
	if burst.Times != nil && burst.Count > 0 {
		times := burst.Times[:burst.Count]
		t.first, t.last = min(t.first, slices.Min(times)/1e3), max(t.last, slices.Max(times)/1e3)
	}
}

func (t *table) absorb(other *table) {
	t.totals.Add(other.totals)
	t.foreign.Merge(other.foreign)
	t.span(other.start, other.end)
	for _, flow := range other.flows {
		t.count(flow.Key, flow.Packets, flow.Bytes)
	}
	maps.Copy(t.pairs, other.pairs)
	t.shelved = append(t.shelved, other.shelved...)
	for l, packets := range other.alike {
		t.alike[l] += packets
	}
	t.first, t.last = min(t.first, other.first), max(t.last, other.last)
}

// counts has a table for each file.
type counts struct {
	key   packet.KeyKind
	files map[string]*table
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

func (c counts) view(agent string) (*reconcile.View, error) {
	all, exact := newTable(), reconcile.Exact{Key: c.key}
	for _, file := range slices.Sorted(maps.Keys(c.files)) {
		if agent != "" && agent != file {
			continue
		}
		exact.Taps = append(exact.Taps, report.Tap{Agent: file, Counters: c.files[file].totals, Foreign: c.files[file].foreign, First: c.files[file].first, Last: c.files[file].last})
		if len(c.files) == 1 {
			all = c.files[file]
		} else {
			all.absorb(c.files[file])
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
	h, batch := newHistory(config, shelf, func() counts { return counts{profile.Key, map[string]*table{}} }), new(packet.Batch)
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
					if t.addBatch(profile.Key, burst, batch); config.Details {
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
