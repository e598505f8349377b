package store

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sketchtap/sketchtap/internal/protocol/bus"
)

// Captures reads the stream of findings' captures.
type Captures struct {
	js     jetstream.JetStream
	stream jetstream.Stream
}

// OpenCaptures creates the stream if it is new. It has the age of the events' stream, and the oldest captures make room.
func (s *Store) OpenCaptures(ctx context.Context) (*Captures, error) {
	const maxCount, maxSize, maxBytes = 4096, 256 << 10, 100e6
	stream, err := s.js.CreateOrUpdateStream(ctx, jetstream.StreamConfig{
		Name: bus.CaptureStream, Subjects: []string{bus.CaptureSubjects}, Replicas: s.reports.config.Replicas, AllowDirect: true,
		MaxMsgsPerSubject: 1, MaxMsgs: maxCount, MaxMsgSize: maxSize, MaxBytes: maxBytes,
		MaxAge: max(s.retention.Age, time.Second), Duplicates: 100 * time.Millisecond,
	})
	if err != nil {
		return nil, fmt.Errorf("open stream %s: %w", bus.CaptureStream, err)
	}
	return &Captures{js: s.js, stream: stream}, nil
}

// Held has the ids of the findings that have a capture.
func (c *Captures) Held(ctx context.Context) (map[string]bool, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	stream, err := c.js.Stream(ctx, bus.CaptureStream) // Info writes to its stream, so that cannot be shared
	if err != nil {
		return nil, fmt.Errorf("list captures: %w", err)
	}
	info, err := stream.Info(ctx, jetstream.WithSubjectFilter(bus.CaptureSubjects))
	if err != nil {
		return nil, fmt.Errorf("list captures: %w", err)
	}
	held := map[string]bool{}
	for subject := range info.State.Subjects {
		held[strings.TrimPrefix(subject, bus.CapturePrefix)] = true
	}
	return held, nil
}

// Get returns nil if the finding has no capture.
func (c *Captures) Get(ctx context.Context, findingID string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	message, err := c.stream.GetLastMsgForSubject(ctx, bus.CapturePrefix+findingID)
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return nil, nil
	}
	if err != nil {
		return nil, fmt.Errorf("read a capture: %w", err)
	}
	return message.Data, nil
}
