package store

import (
	"bytes"
	"cmp"
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/klauspost/compress/zstd"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sketchtap/sketchtap/internal/protocol/bus"
)

// A snapshot is a copy of the index. The server reads whole messages even to hand out their headers, so
// without one a start reads all of the store. Nothing is lost with it.
const snapshotBucket = "SKETCHTAP_INDEX"

// A new one is taken when this share of the store has been written since the last.
const snapshotShare = 0.02

// minSnapshotted is how many bytes are quicker to read again.
const minSnapshotted = 1 << 20

// snapshotHead comes before the records of one stream.
type snapshotHead struct {
	Created    time.Time // of the stream, which may have been replaced since
	Seen, Gaps uint64
	Records    int
}

type snapshotRecord struct {
	Label      bus.Label
	Parts      []uint64
	Last, Gaps uint64
	Arrived    int64
	Size       int
}

// shelves has the editions last, where an earlier release stops reading a snapshot.
func (s *Store) shelves() []*shelf { return []*shelf{s.rollups, s.reports, s.editions} }

func (s *Store) snapshotName() string { return s.names.reportStream + ".1" }

// keepSnapshot takes one if a start would otherwise read over this share of the store.
func (s *Store) keepSnapshot(ctx context.Context, share float64) error {
	written := s.rollups.indexed.Load() + s.reports.indexed.Load() + s.editions.indexed.Load()
	if since := written - s.snapshotted.Load(); s.readOnly.Load() || since < minSnapshotted || float64(since) < share*float64(s.size.Load()) {
		return nil
	}
	return s.unlessClaimed(ctx, s.snapshotName(), func() error {
		data, err := s.encodeSnapshot()
		if err == nil {
			_, err = s.snapshots.Put(ctx, jetstream.ObjectMeta{Name: s.snapshotName()}, bytes.NewReader(data))
		}
		if err != nil {
			return fmt.Errorf("save the store's index: %w", err)
		}
		s.snapshotted.Store(written)
		return nil
	})
}

// inventory lists every record of the streams that the store knows, at one moment.
func (s *Store) inventory() (heads [3]snapshotHead, records [3][]*record) {
	for i, shelf := range s.shelves() {
		shelf.indexing.Lock()
		defer shelf.indexing.Unlock()
		heads[i] = snapshotHead{Created: shelf.created, Seen: shelf.seen.Load(), Gaps: shelf.gaps}
		for _, r := range shelf.unfinished { // these still change
			records[i] = append(records[i], &record{Label: r.Label, parts: slices.Clone(r.parts), last: r.last, arrived: r.arrived, size: r.size})
		}
	}
	s.lock.Lock()
	defer s.lock.Unlock()
	x := &s.index
	records[0] = slices.Concat(records[0], x.garbage, x.lost, slices.Concat(slices.Collect(maps.Values(x.unfinished))...))
	for _, periods := range x.periods {
		for _, p := range periods {
			records[0] = append(records[0], p.rollup.records()...)
		}
	}
	records[1] = append(records[1], x.arrived...)
	records[2] = append(records[2], s.ledger.inventory()...)
	return heads, records
}

func (s *Store) encodeSnapshot() ([]byte, error) {
	var out bytes.Buffer
	packer, _ := zstd.NewWriter(&out, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1)) // the options are valid
	encoder := gob.NewEncoder(packer)
	heads, lists := s.inventory()
	var err error
	for i, records := range lists {
		slices.SortFunc(records, func(a, b *record) int { return cmp.Compare(a.last, b.last) })
		heads[i].Records = len(records)
		err = cmp.Or(err, encoder.Encode(heads[i]))
		for _, r := range records {
			err = cmp.Or(err, encoder.Encode(&snapshotRecord{r.Label, r.parts, r.last, r.gaps, r.arrived.UnixNano(), r.size}))
		}
	}
	err = cmp.Or(err, packer.Close())
	return out.Bytes(), err
}

// loadSnapshot fills the index, before the shelves begin to follow their streams. One that does not fit
// them is deleted, lest they grow to seem to.
func (s *Store) loadSnapshot(ctx context.Context) {
	data, err := s.snapshots.GetBytes(ctx, s.snapshotName())
	if errors.Is(err, jetstream.ErrObjectNotFound) {
		return
	}
	var heads [3]snapshotHead
	var lists [3][]*record
	if err == nil {
		heads, lists, err = s.decodeSnapshot(ctx, bytes.NewReader(data))
	}
	if err != nil {
		s.log.Warn("the saved index cannot be used, so the whole store is read", "stream", s.names.reportStream, "cause", err)
		_ = s.snapshots.Delete(ctx, s.snapshotName()) // else the next one replaces it
		return
	}
	for i, shelf := range s.shelves() {
		for _, r := range lists[i] {
			if slices.Contains(r.parts, 0) {
				shelf.unfinished[r.Label] = r
			} else {
				shelf.complete(r)
			}
		}
		shelf.gaps = heads[i].Gaps
		shelf.seen.Store(heads[i].Seen)
	}
}

func (s *Store) decodeSnapshot(ctx context.Context, data io.Reader) (heads [3]snapshotHead, lists [3][]*record, err error) {
	unpacker, _ := zstd.NewReader(data, zstd.WithDecoderConcurrency(1)) // the option is valid
	defer unpacker.Close()
	decoder := gob.NewDecoder(unpacker)
	for i, shelf := range s.shelves() {
		state, err := shelf.state(ctx)
		err = cmp.Or(err, decoder.Decode(&heads[i]))
		if shelf == s.editions && errors.Is(err, io.EOF) { // an earlier release took it
			return heads, lists, nil
		}
		if err != nil {
			return heads, lists, err
		} else if !heads[i].Created.Equal(shelf.created) || heads[i].Seen > state.LastSeq {
			return heads, lists, errors.New("the stream has been replaced, or has lost its end")
		}
		for range heads[i].Records {
			var r snapshotRecord
			if err := decoder.Decode(&r); err != nil {
				return heads, lists, err
			}
			lists[i] = append(lists[i], &record{Label: shared(r.Label), parts: r.Parts, last: r.Last, gaps: r.Gaps, arrived: time.Unix(0, r.Arrived), size: r.Size})
		}
	}
	return heads, lists, nil
}
