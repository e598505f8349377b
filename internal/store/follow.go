package store

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// follow indexes the stream in order until ctx is done. The client's ordered consumer would not do:
// it has one replica, which a cluster may keep placing on a server that has just died.
func (s *shelf) follow(ctx context.Context) {
	for {
		s.followWhileInOrder(ctx)
		select {
		case <-ctx.Done():
			return
		case <-time.After(100 * time.Millisecond):
		}
	}
}

// followWhileInOrder says nothing of why it ends: catchUp reports an index that stays behind.
func (s *shelf) followWhileInOrder(ctx context.Context) {
	creating, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	name := rand.Text()
	consumer, err := s.stream.CreateConsumer(creating, jetstream.ConsumerConfig{
		Name: name, DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: s.seen.Load() + 1, HeadersOnly: true,
		AckPolicy: jetstream.AckNonePolicy, Replicas: s.config.Replicas, MemoryStorage: true, InactiveThreshold: time.Minute,
	})
	if err != nil {
		return
	}
	defer func() { _ = s.conn.Publish("$JS.API.CONSUMER.DELETE."+s.config.Name+"."+name, nil) }() // or else it expires
	messages, err := consumer.Messages(jetstream.PullExpiry(4*time.Second), jetstream.PullHeartbeat(time.Second), jetstream.WithMessagesErrOnMissingHeartbeat(true))
	if err != nil {
		return
	}
	defer messages.Stop()
	reading, abandon := context.WithCancel(ctx)
	defer abandon()
	s.abandon.Store(&abandon)
	for delivery := uint64(1); ; delivery++ {
		message, err := messages.Next(jetstream.NextContext(reading))
		if err != nil {
			return
		}
		meta, err := message.Metadata()
		if err != nil || meta.Sequence.Consumer != delivery {
			return
		}
		if meta.Sequence.Stream > s.seen.Load() {
			s.index(ctx, message, meta)
		}
	}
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
		if abandon := s.abandon.Load(); stuck%2000 == 1999 && abandon != nil {
			(*abandon)() // the last messages were lost on the way, and no later one shows that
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
