package store

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sketchtap/sketchtap/internal/bus"
	"github.com/sketchtap/sketchtap/report"
)

const requestTimeout = 5 * time.Second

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
	reported atomic.Bool // as damaged
}

// shelf follows the headers of one stream, and reads Reports from it. It holds nothing that
// it cannot learn again from the stream.
type shelf struct {
	conn     *nats.Conn
	name     string
	stream   jetstream.Stream
	infoLock sync.Mutex // the stream caches its info without one
	subjects string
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
	s := &shelf{conn: js.Conn(), name: config.Name, stream: stream, subjects: config.Subjects[0], complete: complete, unfinished: map[bus.Label]*record{}}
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
	size, _ := strconv.Atoi(message.Headers().Get(nats.MsgSize))
	r.size += size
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
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	info, err := s.stream.Info(ctx)
	if err != nil {
		return jetstream.StreamState{}, fmt.Errorf("%w: %w", errUnavailable, err)
	}
	return info.State, nil
}

// catchUp waits until everything that has been acknowledged is indexed.
func (s *shelf) catchUp(ctx context.Context) (jetstream.StreamState, error) {
	state, err := s.state(ctx)
	if err != nil || state.Msgs == 0 {
		return state, err
	}
	for waited, last := 0, state.LastSeq; s.seen.Load() < last; waited++ {
		if waited%100 == 99 { // the last message may have been deleted, and will never come
			if message, err := s.stream.GetLastMsgForSubject(ctx, s.subjects); err == nil {
				last = min(last, message.Sequence)
			}
		}
		select {
		case <-ctx.Done():
			return state, fmt.Errorf("the index is behind the store: %w", ctx.Err())
		case <-time.After(time.Millisecond):
		}
	}
	return state, nil
}

// read fetches and decodes a Report.
func (s *shelf) read(ctx context.Context, r *record) (*report.Report, error) {
	var data []byte
	for _, sequence := range r.parts {
		part, err := s.part(ctx, sequence)
		if err != nil {
			return nil, err
		}
		data = append(data, part...)
	}
	if crc32.ChecksumIEEE(data) != r.Checksum {
		return nil, fmt.Errorf("%w: its parts have the wrong checksum", report.ErrDamaged)
	}
	return report.Unmarshal(data)
}

// part asks the nearest replica. That one may lag, so only the leader can say that a part is gone.
func (s *shelf) part(ctx context.Context, sequence uint64) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	if message, err := s.stream.GetMsg(ctx, sequence); err == nil {
		return message.Data, nil
	}
	var answer struct {
		Message struct{ Data []byte }
		Error   *jetstream.APIError
	}
	reply, err := s.conn.RequestWithContext(ctx, "$JS.API.STREAM.MSG.GET."+s.name, fmt.Appendf(nil, `{"seq":%d}`, sequence))
	if err == nil {
		err = json.Unmarshal(reply.Data, &answer)
	}
	switch {
	case err != nil:
		return nil, fmt.Errorf("%w: %w", errUnavailable, err)
	case answer.Error == nil:
		return answer.Message.Data, nil
	case answer.Error.ErrorCode == jetstream.JSErrCodeMessageNotFound:
		return nil, fmt.Errorf("%w: %w", report.ErrDamaged, errGone)
	}
	return nil, fmt.Errorf("%w: %w", errUnavailable, answer.Error)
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
