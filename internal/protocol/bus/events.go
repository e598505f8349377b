package bus

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// The stream that holds the latest word on each finding of an attack, under its id. They are part of the stored format.
const (
	EventStream   = "SKETCHTAP_EVENTS"
	EventSubjects = eventPrefix + "*"
	eventPrefix   = "sketchtap.event."
)

const maxUnsent = 4096

// cargo is what an Outbox carries.
type cargo struct {
	name, prefix string
	maxUnsent    int
}

// Outbox has findings stored, and keeps only the latest word on each while it cannot.
type Outbox struct {
	// Dropped counts those that had no room, or were still there at the end.
	Dropped atomic.Uint64

	cargo
	conn func() *nats.Conn
	log  *slog.Logger
	wake chan struct{}
	stop context.CancelFunc
	done chan struct{}

	lock   sync.Mutex
	order  []string
	unsent map[string][]byte
}

// StartOutbox takes a function that gives the connection, or nil while there is none.
func StartOutbox(conn func() *nats.Conn, log *slog.Logger) *Outbox {
	return startOutbox(cargo{name: "events", prefix: eventPrefix, maxUnsent: maxUnsent}, conn, log)
}

func startOutbox(of cargo, conn func() *nats.Conn, log *slog.Logger) *Outbox {
	ctx, stop := context.WithCancel(context.Background())
	o := &Outbox{cargo: of, conn: conn, log: log, wake: make(chan struct{}, 1), stop: stop, done: make(chan struct{}), unsent: map[string][]byte{}}
	go o.run(ctx)
	return o
}

// Put never waits.
func (o *Outbox) Put(id string, data []byte) {
	o.lock.Lock()
	defer o.lock.Unlock()
	if _, known := o.unsent[id]; !known && len(o.order) == o.maxUnsent {
		o.Dropped.Add(1)
		return
	} else if !known {
		o.order = append(o.order, id)
	}
	o.unsent[id] = data
	select {
	case o.wake <- struct{}{}:
	default:
	}
}

func (o *Outbox) first() (id string, data []byte) {
	o.lock.Lock()
	defer o.lock.Unlock()
	if len(o.order) == 0 {
		return "", nil
	}
	return o.order[0], o.unsent[o.order[0]]
}

func (o *Outbox) run(ctx context.Context) {
	defer close(o.done)
	for complained := false; ctx.Err() == nil; {
		id, data := o.first()
		wake, pause := o.wake, (<-chan time.Time)(nil)
		if id != "" {
			err := o.send(ctx, id, data)
			if err != nil && !complained && ctx.Err() == nil {
				o.log.Warn(o.name+" are not being stored; trying again. The collector may be away, full or of an older release", "cause", err)
			}
			if complained = err != nil; err == nil {
				continue
			}
			wake, pause = nil, time.After(time.Second)
		}
		select {
		case <-ctx.Done():
		case <-wake:
		case <-pause:
		}
	}
}

func (o *Outbox) send(ctx context.Context, id string, data []byte) error {
	conn := o.conn()
	if conn == nil {
		return nats.ErrDisconnected
	}
	ctx, cancel := context.WithTimeout(ctx, sendTimeout)
	defer cancel()
	js, err := jetstream.New(conn)
	if err == nil {
		_, err = js.Publish(ctx, o.prefix+id, data)
	}
	if err != nil {
		return err
	}
	o.lock.Lock()
	defer o.lock.Unlock()
	if o.order = o.order[1:]; slices.Equal(o.unsent[id], data) {
		delete(o.unsent, id)
	} else {
		o.order = append(o.order, id)
	}
	return nil
}

// Close tries for a few seconds more.
func (o *Outbox) Close() {
	for deadline := time.Now().Add(sendTimeout); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		if id, _ := o.first(); id == "" {
			break
		}
	}
	o.stop()
	if <-o.done; len(o.order) > 0 {
		o.log.Warn("some "+o.name+" were not stored", "dropped", o.Dropped.Add(uint64(len(o.order))))
	}
}
