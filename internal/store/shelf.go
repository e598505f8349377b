package store

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sketchtap/sketchtap/internal/bus"
	"github.com/sketchtap/sketchtap/report"
)

// maxUnfinished bounds the Reports whose parts are still arriving.
const maxUnfinished = 16384

// record is where a Report lies in its stream.
type record struct {
	bus.Label
	parts   []uint64 // stream sequences; 0 for one that has not arrived
	last    uint64   // the sequence of the part that completed it
	arrived time.Time
}

// shelf follows the headers of one stream, and reads Reports from it. It holds nothing that
// it cannot learn again from the stream.
type shelf struct {
	stream   jetstream.Stream
	infoLock sync.Mutex // the stream caches its info without one
	follower jetstream.ConsumeContext
	complete func(*record)

	unfinished map[bus.Label]*record
	seen       atomic.Uint64 // the last sequence indexed
	discarded  atomic.Uint64 // messages with no label, and Reports that never finished
}

func openShelf(ctx context.Context, js jetstream.JetStream, config jetstream.StreamConfig, complete func(*record)) (*shelf, error) {
	stream, err := js.CreateOrUpdateStream(ctx, config)
	if err != nil {
		return nil, fmt.Errorf("open stream %s: %w", config.Name, err)
	}
	s := &shelf{stream: stream, complete: complete, unfinished: map[bus.Label]*record{}}
	consumer, err := stream.OrderedConsumer(ctx, jetstream.OrderedConsumerConfig{HeadersOnly: true, InactiveThreshold: time.Minute})
	if err == nil {
		s.follower, err = consumer.Consume(s.index, jetstream.PullExpiry(4*time.Second), jetstream.PullHeartbeat(time.Second))
	}
	if err != nil {
		return nil, fmt.Errorf("follow stream %s: %w", config.Name, err)
	}
	return s, nil
}

func (s *shelf) index(message jetstream.Msg) {
	meta, err := message.Metadata()
	if err != nil {
		return
	}
	sequence := meta.Sequence.Stream
	defer s.seen.Store(sequence)
	label, part, err := bus.ReadLabel(message.Headers())
	if err != nil {
		s.discarded.Add(1)
		return
	}
	r := s.unfinished[label]
	if r == nil {
		s.makeRoom()
		r = &record{Label: label, parts: make([]uint64, label.Parts)}
		s.unfinished[label] = r
	}
	r.parts[part], r.last, r.arrived = sequence, sequence, meta.Timestamp
	if !slices.Contains(r.parts, 0) {
		delete(s.unfinished, label)
		s.complete(r)
	}
}

// makeRoom forgets the older half of the unfinished Reports when there are too many. None was
// acknowledged, so an agent that is still alive sends it again.
func (s *shelf) makeRoom() {
	if len(s.unfinished) < maxUnfinished {
		return
	}
	for label, r := range s.unfinished {
		if r.last+maxUnfinished/2 < s.seen.Load() {
			delete(s.unfinished, label)
			s.discarded.Add(1)
		}
	}
}

func (s *shelf) state(ctx context.Context) (jetstream.StreamState, error) {
	s.infoLock.Lock()
	defer s.infoLock.Unlock()
	info, err := s.stream.Info(ctx)
	if err != nil {
		return jetstream.StreamState{}, fmt.Errorf("the store does not answer: %w", err)
	}
	return info.State, nil
}

// catchUp waits until everything that has been acknowledged is indexed.
func (s *shelf) catchUp(ctx context.Context) error {
	state, err := s.state(ctx)
	if err != nil || state.Msgs == 0 {
		return err
	}
	for s.seen.Load() < state.LastSeq {
		select {
		case <-ctx.Done():
			return fmt.Errorf("the index is behind the store: %w", ctx.Err())
		case <-time.After(time.Millisecond):
		}
	}
	return nil
}

// read fetches and decodes a Report.
func (s *shelf) read(ctx context.Context, r *record) (*report.Report, error) {
	var data []byte
	for _, sequence := range r.parts {
		part, err := s.stream.GetMsg(ctx, sequence)
		if errors.Is(err, jetstream.ErrMsgNotFound) {
			return nil, fmt.Errorf("%w: part %d is gone", report.ErrDamaged, sequence)
		} else if err != nil {
			return nil, fmt.Errorf("the store does not answer: %w", err)
		}
		data = append(data, part.Data...)
	}
	if crc32.ChecksumIEEE(data) != r.Checksum {
		return nil, fmt.Errorf("%w: its parts have the wrong checksum", report.ErrDamaged)
	}
	return report.Unmarshal(data)
}

func (s *shelf) close() {
	s.follower.Stop()
	<-s.follower.Closed()
}
