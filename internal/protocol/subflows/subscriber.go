package subflows

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/report"
)

// maxStreams bounds a collector's open windows, which take up to about 100 MB each.
const maxStreams = 64

// Store is where windows go.
type Store interface {
	ProfileOf(ctx context.Context, agent string) (report.Profile, error)
	Put(ctx context.Context, parcel bus.Parcel) error
}

type stream struct {
	opening
	sink    dataplane.SubflowSink
	expires time.Time
}

type subscriber struct {
	store   Store
	prefix  string
	streams map[string]*stream
}

// Subscribe returns a function that sketches the streams that this collector is given, until ctx is done.
func Subscribe(conn *nats.Conn, store Store) (run func(context.Context), err error) {
	s := &subscriber{store: store, prefix: OpenSubject + "." + rand.Text() + ".", streams: map[string]*stream{}}
	requests := make(chan *nats.Msg, 4*maxStreams) // a sender waits for each answer
	_, openErr := conn.ChanQueueSubscribe(OpenSubject, bus.CollectorGroup, requests)
	_, err = conn.ChanSubscribe(s.prefix+"*", requests)
	return func(ctx context.Context) {
		for {
			select {
			case <-ctx.Done():
				return
			case request := <-requests:
				answer, err := s.handle(ctx, request)
				if err != nil {
					answer = string(refusal) + err.Error()
				}
				_ = request.Respond([]byte(answer)) // the sender counts what was not answered
			}
		}
	}, cmp.Or(openErr, err)
}

func (s *stream) renew() { s.expires = time.Now().Add(2*s.Profile.Epoch + time.Minute) }

func (s *subscriber) handle(ctx context.Context, request *nats.Msg) (answer string, err error) {
	now, data := time.Now(), request.Data
	maps.DeleteFunc(s.streams, func(_ string, open *stream) bool { return now.After(open.expires) })
	if request.Subject == OpenSubject {
		return s.open(ctx, data)
	}
	open := s.streams[request.Subject]
	if open == nil {
		return "", errors.New("the stream has expired")
	}
	open.renew()
	switch {
	case len(data) > 0 && data[0] == batchMessage:
		records, err := readRecords(data[1:])
		open.sink.Add(records)
		return "", err
	case len(data) == 17 && data[0] == endMessage:
		return "", s.end(ctx, open, data[1:])
	}
	return "", errors.New("unknown message")
}

func (s *subscriber) open(ctx context.Context, data []byte) (subject string, err error) {
	opened := &stream{}
	if err := cmp.Or(json.Unmarshal(data, &opened.opening), opened.Sketches.Check()); err != nil {
		return "", err
	}
	if opened.Profile == (report.Profile{}) {
		opened.Profile, err = s.store.ProfileOf(ctx, opened.Agent)
	}
	err = cmp.Or(err, opened.Profile.Check())
	if err != nil {
		return "", err
	}
	opened.renew()
	if len(s.streams) == maxStreams {
		return "", fmt.Errorf("this collector sketches %d workers' subflows already; add a collector, or use --subflows local", maxStreams)
	}
	if opened.sink, err = dataplane.NewWindowSink(opened.Sketches); err != nil {
		return "", err
	}
	subject = s.prefix + rand.Text()
	s.streams[subject] = opened
	return subject, nil
}

// end stores the windows as one more Report of the tap and epoch, with no counts of its own.
func (s *subscriber) end(ctx context.Context, open *stream, data []byte) error {
	r := report.New(open.Profile)
	r.Start, r.ID = time.Unix(0, int64(binary.LittleEndian.Uint64(data))), binary.LittleEndian.Uint64(data[8:])
	r.End, r.Taps = r.Start.Add(open.Profile.Epoch), []report.Tap{{Agent: open.Agent, Input: open.Input}}
	if open.sink.End(r); len(r.Windows) == 0 {
		return nil
	}
	parcel, err := bus.Pack(r)
	if err != nil {
		return err
	}
	parcel.Label.Replay = open.Replay
	return s.store.Put(ctx, parcel)
}
