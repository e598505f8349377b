package subflows

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/lss"
	"github.com/sketchtap/sketchtap/report"
)

const (
	backlog        = 64 // messages
	requestTimeout = 10 * time.Second
	// awayFor is how long messages are dropped at once after a failure.
	awayFor = time.Second
)

type message struct {
	data    []byte
	records int
}

// Sender is a dataplane.SubflowSink that publishes. Batches are not stored, so those that find no
// collector are dropped, and counted.
type Sender struct {
	// Dropped counts records.
	Dropped atomic.Uint64

	opening opening
	queue   chan message
	pending []lss.Record
}

// NewSender waits for room in its backlog if replay is set, and otherwise drops.
func NewSender(agent, input string, profile report.Profile, sketches dataplane.Sketches, replay bool) *Sender {
	return &Sender{opening: opening{agent, input, replay, sketches, profile}, queue: make(chan message, backlog)}
}

// Add implements dataplane.SubflowSink.
func (s *Sender) Add(records []lss.Record) {
	if s.pending = append(s.pending, records...); len(s.pending) >= batchRecords {
		s.flush()
	}
}

func (s *Sender) flush() {
	for batch := range slices.Chunk(s.pending, batchRecords) {
		// Some room is kept, so that the ends of epochs still get through.
		if !s.opening.Replay && len(s.queue) >= backlog-8 {
			s.Dropped.Add(uint64(len(batch)))
			continue
		}
		s.queue <- message{appendRecords([]byte{batchMessage}, batch), len(batch)}
	}
	s.pending = s.pending[:0]
}

// End implements dataplane.SubflowSink.
func (s *Sender) End(r *report.Report) {
	s.flush()
	// The id differs from that of the agent's own Report, and is the same for the same traffic.
	end := binary.LittleEndian.AppendUint64([]byte{endMessage}, uint64(r.Start.UnixNano()))
	s.queue <- message{data: binary.LittleEndian.AppendUint64(end, ^r.ContentID())}
}

// Close ends Run, once the backlog is sent.
func (s *Sender) Close() { close(s.queue) }

// Run sends until Close, and returns the first failure. connection may return nil.
func (s *Sender) Run(connection func() *nats.Conn) (first error) {
	var subject string
	var failed time.Time
	for m := range s.queue {
		var err error
		if time.Since(failed) >= awayFor {
			if subject, err = s.send(connection(), subject, m.data); err == nil {
				continue
			}
			failed = time.Now()
		}
		s.Dropped.Add(uint64(m.records))
		if first == nil {
			first = fmt.Errorf("subflows were not delivered: %w", err)
		}
	}
	return first
}

// send returns the stream's subject, which is empty after a failure.
func (s *Sender) send(conn *nats.Conn, subject string, data []byte) (string, error) {
	if subject == "" {
		open, err := json.Marshal(s.opening)
		if err == nil {
			subject, err = request(conn, OpenSubject, open)
		}
		if err != nil {
			return "", err
		}
	}
	if _, err := request(conn, subject, data); err != nil {
		return "", err
	}
	return subject, nil
}

func request(conn *nats.Conn, subject string, data []byte) (string, error) {
	if conn == nil {
		return "", nats.ErrNoServers
	}
	ctx, cancel := context.WithTimeout(context.Background(), requestTimeout)
	defer cancel()
	reply, err := conn.RequestWithContext(ctx, subject, data)
	switch {
	case err != nil:
		return "", err
	case len(reply.Data) > 0 && reply.Data[0] == refusal:
		return "", errors.New(string(reply.Data[1:]))
	}
	return string(reply.Data), nil
}
