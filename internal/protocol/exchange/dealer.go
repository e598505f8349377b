package exchange

import (
	"encoding/json"
	"maps"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/countmin"
	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/kmv"
	"github.com/sketchtap/sketchtap/report"
)

// maxRounds bounds the epochs that are open, or remembered as closed.
const maxRounds = 4096

type tap struct {
	agent, input string
}

type player struct {
	announcement
	request *nats.Msg
}

// round is one epoch's exchange.
type round struct {
	players map[tap]player // nil once dealt
	timer   *time.Timer
	dealt   time.Time
}

// dealer is the collector's side.
type dealer struct {
	lock     sync.Mutex
	rounds   map[int64]*round
	expected map[tap]bool // those of the last round, and latecomers since
	waiting  int
}

// Listen answers announcements for as long as the connection is open.
func Listen(conn *nats.Conn) error {
	d := &dealer{rounds: map[int64]*round{}, expected: map[tap]bool{}}
	_, err := conn.Subscribe(Subject, d.hear)
	return err
}

func (p player) answer(s sizes) {
	if reply, err := json.Marshal(s); err == nil {
		_ = p.request.Respond(reply) // a tap that hears nothing sends its even share
	}
}

func (d *dealer) hear(request *nats.Msg) {
	p := player{request: request}
	if json.Unmarshal(request.Data, &p.announcement) != nil || max(len(p.Agent), len(p.Input)) > report.MaxNameLength {
		return
	}
	d.lock.Lock()
	defer d.lock.Unlock()
	name, r := tap{p.Agent, p.Input}, d.round(p.announcement)
	if r == nil || r.players == nil || d.waiting >= report.MaxTaps {
		if len(d.expected) < report.MaxTaps {
			d.expected[name] = true
		}
		p.answer(p.evenShare())
		return
	}
	if _, again := r.players[name]; !again {
		d.waiting++
	}
	r.players[name] = p
	if len(d.expected) > 0 && len(r.players) >= len(d.expected) && r.has(d.expected) {
		d.deal(r)
	}
}

func (r *round) has(taps map[tap]bool) bool {
	for name := range taps {
		if _, found := r.players[name]; !found {
			return false
		}
	}
	return true
}

// round returns the announcement's round, or nil if there is no room for another.
func (d *dealer) round(a announcement) *round {
	if d.rounds[a.Start] != nil {
		return d.rounds[a.Start]
	}
	// A fast replay can fill the table within the minute that a round is otherwise remembered.
	crowded := len(d.rounds) >= maxRounds
	maps.DeleteFunc(d.rounds, func(_ int64, r *round) bool {
		return r.players == nil && (crowded || time.Since(r.dealt) > time.Minute)
	})
	if len(d.rounds) >= maxRounds {
		return nil
	}
	r := &round{players: map[tap]player{}}
	r.timer = time.AfterFunc(deadline(a.Epoch), func() {
		d.lock.Lock()
		defer d.lock.Unlock()
		if r.players != nil {
			d.deal(r)
		}
	})
	d.rounds[a.Start] = r
	return r
}

func (d *dealer) deal(r *round) {
	r.timer.Stop()
	clear(d.expected)
	// Only taps that were configured alike can trade their shares.
	tables := map[sizes][]player{}
	for name, p := range r.players {
		d.expected[name], tables[p.evenShare()] = true, append(tables[p.evenShare()], p)
	}
	for even, players := range tables {
		volumes, counts := make([]uint64, len(players)), make([]float64, len(players))
		for i, p := range players {
			volumes[i], counts[i] = p.Packets, p.Flows
		}
		widths, shares := countmin.Widths(volumes, even.Width, dataplane.CountMinEnlarged*even.Width), kmv.Shares(counts, max(even.Hashes, 1))
		for i, p := range players {
			p.answer(sizes{widths[i], shares[i]})
		}
	}
	d.waiting -= len(r.players)
	r.players, r.dealt = nil, time.Now()
}
