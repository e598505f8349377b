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
	"unique"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sketchtap/sketchtap/internal/protocol/bus"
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
	gaps     uint64       // in the stream just before it, where the server found damage
	reported atomic.Bool  // as damaged, so it is not read again
	profile  atomic.Int64 // the number of an agent's Report's, once it has been read
	wanted   atomic.Int64 // when a query last planned to read it, in Unix nanoseconds
}

// shelf follows the headers of one stream, and reads Reports from it. It holds nothing that
// it cannot learn again from the stream.
type shelf struct {
	conn     *nats.Conn
	config   jetstream.StreamConfig
	stream   jetstream.Stream
	infoLock sync.Mutex                         // the stream caches its info without one
	close    func()                             // stops the following
	abandon  atomic.Pointer[context.CancelFunc] // has it start afresh
	complete func(*record)

	// noteGap is nil for a stream whose messages are deleted one by one.
	noteGap func(first, last uint64)
	gaps    uint64        // since the last record
	noted   atomic.Uint64 // the end of the last one

	created    time.Time
	indexing   sync.Mutex    // held while a message is taken in, so that a snapshot has all of it or nothing
	indexed    atomic.Uint64 // bytes since the start
	unfinished map[bus.Label]*record
	seen       atomic.Uint64 // the last sequence indexed
	discarded  atomic.Uint64 // messages with no label, and Reports that never finished
}

func openShelf(ctx context.Context, js jetstream.JetStream, config jetstream.StreamConfig, complete func(*record), noteGap func(first, last uint64)) (*shelf, error) {
	stream, err := js.CreateOrUpdateStream(ctx, config)
	if err != nil {
		return nil, fmt.Errorf("open stream %s: %w", config.Name, err)
	}
	return &shelf{
		conn: js.Conn(), config: config, stream: stream, created: stream.CachedInfo().Created, complete: complete, noteGap: noteGap, unfinished: map[bus.Label]*record{},
	}, nil
}

func (s *shelf) startFollowing(ctx context.Context) {
	following, stop := context.WithCancel(context.WithoutCancel(ctx))
	var follower sync.WaitGroup
	s.close = func() {
		stop()
		follower.Wait()
	}
	follower.Go(func() { s.follow(following) })
}

// shared keeps a label from holding on to its message's header, and lets records share their names.
func shared(label bus.Label) bus.Label {
	label.Agent, label.Input = unique.Make(label.Agent).Value(), unique.Make(label.Input).Value()
	return label
}

func (s *shelf) index(ctx context.Context, message jetstream.Msg, meta *jetstream.MsgMetadata) {
	sequence := meta.Sequence.Stream
	s.indexing.Lock()
	defer s.indexing.Unlock()
	defer s.seen.Store(sequence)
	s.checkForGap(ctx, sequence)
	label, part, err := bus.ReadLabel(message.Headers())
	if err != nil {
		s.discarded.Add(1)
		return
	}
	r := s.unfinished[label]
	if r == nil {
		s.makeRoom()
		r = &record{Label: shared(label), parts: make([]uint64, label.Parts)}
		s.unfinished[label] = r
	}
	size, _ := strconv.Atoi(message.Headers().Get(nats.MsgSize))
	r.size += size
	s.indexed.Add(uint64(size))
	r.parts[part], r.last, r.arrived = sequence, sequence, meta.Timestamp
	if !slices.Contains(r.parts, 0) {
		delete(s.unfinished, label)
		r.gaps, s.gaps = s.gaps, 0
		s.complete(r)
	}
}

// checkForGap finds messages that fail the server's own checksum, which it passes over in silence.
// A purge leaves a gap too, but only at the front.
func (s *shelf) checkForGap(ctx context.Context, sequence uint64) {
	expected := s.seen.Load() + 1
	if s.noteGap == nil || sequence == expected {
		return
	}
	if state, err := s.state(ctx); err == nil && max(expected, state.FirstSeq) < sequence {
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

// remove deletes a record. One that is gone already is no error.
func (s *shelf) remove(ctx context.Context, r *record) error {
	for _, sequence := range r.parts {
		if sequence == 0 {
			continue
		}
		if err := s.stream.DeleteMsg(ctx, sequence); err != nil && !errors.Is(err, jetstream.ErrMsgDeleteUnsuccessful) {
			return fmt.Errorf("delete from the store: %w", err)
		}
	}
	return nil
}
