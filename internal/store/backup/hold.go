package backup

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
)

// holdSubject reaches every collector of a store. Agents may not send to it.
const holdSubject = "sketchtap.hold"

// A collector's answers.
const held, busy = "held", "busy"

const (
	// holdLife is how long a hold outlasts its last request, so a backup that dies holds nothing up for long.
	holdLife      = 15 * time.Second
	renewInterval = time.Second
	// answerTime is how long the collectors get to answer, since nothing says how many there are.
	answerTime = 300 * time.Millisecond
	// chorePatience is how long a backup waits for chores that are under way.
	chorePatience = 10 * time.Minute
)

// Gate keeps a collector from changing what is stored while a backup runs. Reports still come in.
type Gate struct {
	lock    sync.Mutex
	until   time.Time
	running int
}

// Listen has the Gate answer backups for as long as the connection lasts.
func (g *Gate) Listen(conn *nats.Conn) error {
	_, err := conn.Subscribe(holdSubject, func(request *nats.Msg) {
		_ = request.Respond([]byte(g.hold())) // a renewal wants no answer
	})
	return err
}

func (g *Gate) hold() string {
	g.lock.Lock()
	defer g.lock.Unlock()
	g.until = time.Now().Add(holdLife)
	if g.running > 0 {
		return busy
	}
	return held
}

// Guard returns a chore that does nothing during a backup.
func (g *Gate) Guard(chore func(context.Context) error) func(context.Context) error {
	return func(ctx context.Context) error {
		if !g.enter() {
			return nil
		}
		defer g.leave()
		return chore(ctx)
	}
}

func (g *Gate) enter() bool {
	g.lock.Lock()
	defer g.lock.Unlock()
	if time.Now().Before(g.until) {
		return false
	}
	g.running++
	return true
}

func (g *Gate) leave() {
	g.lock.Lock()
	defer g.lock.Unlock()
	g.running--
}

// holder is a backup's end of the Gates.
type holder struct {
	conn    *nats.Conn
	renewed time.Time
}

// acquire returns once no collector is at a chore.
func (h *holder) acquire(ctx context.Context) error {
	answers, err := h.conn.SubscribeSync(nats.NewInbox())
	if err != nil {
		return err
	}
	defer func() { _ = answers.Unsubscribe() }() // it ends with the connection too
	deadline := time.Now().Add(chorePatience)
	for time.Now().Before(deadline) {
		err = h.conn.PublishRequest(holdSubject, answers.Subject, nil)
		if err != nil {
			return err
		}
		if !anyIsBusy(answers) || ctx.Err() != nil {
			return ctx.Err()
		}
	}
	return errors.New("a collector is still catching up on its rollups; try again later")
}

func anyIsBusy(answers *nats.Subscription) (found bool) {
	for {
		answer, err := answers.NextMsg(answerTime)
		if err != nil {
			return found
		}
		found = found || string(answer.Data) != held
	}
}

// renew is called as the backup gets on, so one that is stuck lets go.
func (h *holder) renew() {
	if time.Since(h.renewed) > renewInterval {
		h.renewed = time.Now()
		_ = h.conn.Publish(holdSubject, nil) // the check at the end finds what a lapse has cost
	}
}
