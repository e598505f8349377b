package store

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/detect/event"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
)

// Events reads the stream of findings.
type Events struct {
	stream jetstream.Stream
	// Discarded counts messages that are no findings.
	Discarded atomic.Uint64

	lock sync.Mutex
	seen uint64
}

// Stored is a finding, with when it arrived.
type Stored struct {
	detect.Finding
	Arrived time.Time
	First   bool // it is the copy of a finding that gave its ID to an event
}

// FirstSuffix follows the ID in the subject of such a copy.
const FirstSuffix = "-first"

// OpenEvents creates the stream if it is new. It has the store's replicas and age.
func (s *Store) OpenEvents(ctx context.Context) (*Events, error) {
	const maxSize, maxBytes = 64 << 10, 100 << 20
	stream, err := s.js.CreateOrUpdateStream(ctx, jetstream.StreamConfig{
		Name: bus.EventStream, Subjects: []string{bus.EventSubjects}, Replicas: s.reports.config.Replicas, AllowDirect: true,
		MaxMsgsPerSubject: 1, MaxMsgs: event.MaxFindings, MaxMsgSize: maxSize, MaxBytes: maxBytes,
		MaxAge: max(s.retention.Age, time.Second), Duplicates: 100 * time.Millisecond,
	})
	if err != nil {
		return nil, fmt.Errorf("open stream %s: %w", bus.EventStream, err)
	}
	return &Events{stream: stream}, nil
}

// Read visits the findings that have come since the last call.
func (e *Events) Read(ctx context.Context, visit func(Stored)) error {
	e.lock.Lock()
	defer e.lock.Unlock()
	for {
		asking, cancel := context.WithTimeout(ctx, requestTimeout)
		message, err := e.stream.GetMsg(asking, e.seen+1, jetstream.WithGetMsgSubject(bus.EventSubjects))
		if cancel(); errors.Is(err, jetstream.ErrMsgNotFound) {
			return nil
		} else if err != nil {
			return fmt.Errorf("read events: %w", err)
		}
		e.seen = message.Sequence
		if finding, err := detect.UnmarshalFinding(message.Data); err == nil {
			visit(Stored{finding, message.Time, strings.HasSuffix(message.Subject, FirstSuffix)})
		} else {
			e.Discarded.Add(1)
		}
	}
}
