package analyze

import (
	"context"
	"errors"
	"io"
	"maps"
	"slices"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/dataplane/pcapfile"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// exactTable counts every IP frame. It grows with the number of flows.
type exactTable struct {
	key    packet.KeyKind
	parser *packet.Parser
	batch  packet.Batch

	totals report.Counters
	index  map[packet.Key]int
	flows  []report.Flow
	pairs  map[report.Pair]struct{}
}

func countExactly(ctx context.Context, config Config, files []*pcapfile.Reader) (*query.View, error) {
	profile := config.Measure.Profile
	parser, err := config.Measure.NewParser()
	if err != nil {
		return nil, err
	}
	t := &exactTable{key: profile.Key, parser: parser, index: map[packet.Key]int{}, pairs: map[report.Pair]struct{}{}}
	err = dataplane.GuardMapping(func() error {
		for _, file := range files {
			for file.Split(profile.Epoch); ctx.Err() == nil; {
				burst, err := file.Receive()
				if errors.Is(err, io.EOF) {
					break
				} else if err != nil {
					return err
				}
				if config.Scope.Overlaps(profile.EpochStart(file.Time()).UnixNano(), profile.Epoch) {
					t.add(burst)
				}
			}
		}
		return ctx.Err()
	})
	return query.NewExactView(t.key, t.totals, t.flows, slices.Collect(maps.Keys(t.pairs))), err
}

func (t *exactTable) add(burst *packet.Burst) {
	t.parser.Parse(burst, &t.batch)
	t.totals.AddBatch(&t.batch)
	for row := range t.batch.Count {
		if !t.batch.IsIP(row) {
			continue
		}
		full := t.batch.Key(row)
		key := t.key.Narrow(full)
		i, found := t.index[key]
		if !found {
			i = len(t.flows)
			t.index[key], t.flows = i, append(t.flows, report.Flow{Key: key})
		}
		if !found || t.key == packet.Source || t.key == packet.Destination {
			t.pairs[report.Pair{Src: full.Src, Dst: full.Dst}] = struct{}{}
		}
		flow := &t.flows[i]
		flow.Packets++
		flow.Sightings++
		flow.Bytes += uint64(burst.Wire[row])
	}
}
