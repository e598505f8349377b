package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sketchtap/sketchtap/internal/bus"
)

const requestTimeout, electionTime = 5 * time.Second, 15 * time.Second

// maxUnfinished bounds the Reports whose parts are still arriving.
const maxUnfinished = 16384

// errUnavailable is for a store that cannot be reached, which says nothing about its records.
var errUnavailable = errors.New("the store does not answer")

// errGone is for a record that has been deleted, perhaps by another collector.
var errGone = errors.New("a part of it is gone")

// record is where a Report lies in its stream.
type record struct {
	bus.Label
	parts    []uint64 // stream sequences; 0 for one that has not arrived
	last     uint64   // the sequence of the part that completed it
	arrived  time.Time
	size     int
	gaps     uint64      // in the stream just before it, where the server found damage
	reported atomic.Bool // as damaged
}

// shelf follows the headers of one stream, and reads Reports from it. It holds nothing that
// it cannot learn again from the stream.
type shelf struct {
	conn     *nats.Conn
	config   jetstream.StreamConfig
	stream   jetstream.Stream
	infoLock sync.Mutex // the stream caches its info without one
	follower jetstream.ConsumeContext
	complete func(*record)

	// noteGap is nil for a stream whose messages are deleted one by one.
	noteGap func(first, last uint64)
	gaps    uint64        // since the last record
	noted   atomic.Uint64 // the end of the last one

	unfinished map[bus.Label]*record
	seen       atomic.Uint64 // the last sequence indexed
	discarded  atomic.Uint64 // messages with no label, and Reports that never finished
}

func openShelf(ctx context.Context, js jetstream.JetStream, config jetstream.StreamConfig, complete func(*record), noteGap func(first, last uint64)) (*shelf, error) {
	stream, err := js.CreateOrUpdateStream(ctx, config)
	if err != nil {
		return nil, fmt.Errorf("open stream %s: %w", config.Name, err)
	}
	s := &shelf{conn: js.Conn(), config: config, stream: stream, complete: complete, noteGap: noteGap, unfinished: map[bus.Label]*record{}}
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
	s.checkForGap(sequence)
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
	size, _ := strconv.Atoi(message.Headers().Get(nats.MsgSize))
	r.size += size
	r.parts[part], r.last, r.arrived = sequence, sequence, meta.Timestamp
	if !slices.Contains(r.parts, 0) {
		delete(s.unfinished, label)
		r.gaps, s.gaps = s.gaps, 0
		s.complete(r)
	}
}

// checkForGap finds messages that fail the server's own checksum, which it passes over in silence.
// A purge leaves a gap too, but only at the front.
func (s *shelf) checkForGap(sequence uint64) {
	expected := s.seen.Load() + 1
	if s.noteGap == nil || sequence == expected {
		return
	}
	if state, err := s.state(context.Background()); err == nil && max(expected, state.FirstSeq) < sequence {
		if s.gaps++; s.noted.Swap(sequence-1) != sequence-1 {
			s.noteGap(max(expected, state.FirstSeq), sequence-1)
		}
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

// state waits out a cluster's election, during which a replica may give an old answer.
func (s *shelf) state(ctx context.Context) (jetstream.StreamState, error) {
	for deadline := time.Now().Add(electionTime); ; time.Sleep(100 * time.Millisecond) {
		info, err := s.info(ctx)
		if err == nil && info.Cluster != nil && info.Cluster.Leader == "" {
			err = errors.New("its stream has no leader")
		}
		if err == nil {
			return info.State, nil
		} else if s.config.Replicas <= 1 || ctx.Err() != nil || time.Now().After(deadline) {
			return jetstream.StreamState{}, fmt.Errorf("%w: %w", errUnavailable, err)
		}
	}
}

func (s *shelf) info(ctx context.Context) (*jetstream.StreamInfo, error) {
	s.infoLock.Lock()
	defer s.infoLock.Unlock()
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	return s.stream.Info(ctx)
}

// catchUp waits until everything that has been acknowledged is indexed.
func (s *shelf) catchUp(ctx context.Context) (jetstream.StreamState, error) {
	state, err := s.state(ctx)
	if err != nil || state.Msgs == 0 {
		return state, err
	}
	for last, seen, stuck := state.LastSeq, s.seen.Load(), 0; seen < last; stuck++ {
		if stuck%100 == 99 {
			last = s.lastReadable(ctx, last)
		}
		if stuck > int(2*electionTime/time.Millisecond) {
			return state, fmt.Errorf("%w: its index is stuck at message %d of %d", errUnavailable, seen, last)
		}
		select {
		case <-ctx.Done():
			return state, fmt.Errorf("the index is behind the store: %w", ctx.Err())
		case <-time.After(time.Millisecond):
		}
		if now := s.seen.Load(); now != seen {
			seen, stuck = now, 0
		}
	}
	return state, nil
}

// lastReadable steps back over deleted and damaged messages, which will never be indexed.
func (s *shelf) lastReadable(ctx context.Context, last uint64) uint64 {
	message, err := s.askLeader(ctx, fmt.Sprintf(`{"last_by_subj":%q}`, s.config.Subjects[0]))
	if err == nil {
		return min(last, message.Sequence)
	}
	readable := last
	for ; readable > s.seen.Load(); readable-- {
		if _, err := s.askLeader(ctx, fmt.Sprintf(`{"seq":%d}`, readable)); !errors.Is(err, errGone) {
			break
		}
	}
	if readable < last && s.noteGap != nil && s.noted.Swap(last) != last {
		s.noteGap(readable+1, last)
	}
	return readable
}

// remove deletes a record. One that is gone already is no error.
func (s *shelf) remove(ctx context.Context, r *record) error {
	for _, sequence := range r.parts {
		if err := s.stream.DeleteMsg(ctx, sequence); err != nil && !errors.Is(err, jetstream.ErrMsgDeleteUnsuccessful) {
			return fmt.Errorf("delete from the store: %w", err)
		}
	}
	return nil
}

func (s *shelf) close() {
	s.follower.Stop()
	<-s.follower.Closed()
}
