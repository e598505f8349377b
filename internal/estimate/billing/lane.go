package billing

import (
	"net/netip"
	"slices"
	"sync"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record/usage"
	"github.com/sketchtap/sketchtap/report"
)

// lane takes the rows of one direction of a pass, on a core of its own.
type lane struct {
	pass      *pass
	direction report.Direction
	rests     map[netip.Prefix]*rest
	queue     chan step
	spent     int // bytes, on rankings
	// overflowed says that they took too many, and were given up.
	overflowed bool
	// straddled says that a name changed within a step of some host.
	straddled bool

	// seats has the hosts of earlier steps in order. Most steps have the same, so walking it beats a map.
	seats []seat
	step
	_ [64]byte // keeps the other lane out of this one's cache lines
}

// step is what a lane knows of the present one.
type step struct {
	table      *usage.Table
	taps       []measuredTap
	accounts   func() report.AccountList
	ofTaps     []*side
	passed     int // seats
	absent     int // those of them that had no row
	newcomers  []seat
	latestRest usage.Row
	touched    []*side
}

// seat is where a host's rows go until some time. That is nowhere for one that was not asked for.
type seat struct {
	usage.Host
	side  *side
	until int64
}

// rest is the traffic of a prefix's hosts that found no room.
type rest struct {
	total   [2]float64
	highest float64 // bits a second
}

func newLane(p *pass, d report.Direction) *lane {
	const ahead = 8
	return &lane{pass: p, direction: d, rests: map[netip.Prefix]*rest{}, queue: make(chan step, ahead)}
}

// run empties the queue even after an error, so that the reader never waits for good.
func (l *lane) run() (err error) {
	for l.step = range l.queue {
		if err == nil {
			err = l.takeStep()
		}
		if l.spent > l.pass.memory/2 && !l.overflowed {
			l.overflowed = true
			l.pass.forgetRankings(l.direction)
		}
	}
	return err
}

func (l *lane) takeStep() error {
	t := l.table
	l.accounts = sync.OnceValue(t.Accounts)
	l.ofTaps = make([]*side, len(l.taps))
	take := l.takeHosts
	if l.pass.Group == byTap {
		take = l.takeTaps
	}
	err := t.ReadRows(l.direction, l.pass.Group == byTap, take)
	for _, s := range l.touched {
		l.rank(s, &s.rate)
		s.rate = interval.Figure{}
		s.touched = false
	}
	l.reseat()
	return err
}

func (l *lane) takeHosts(rows []usage.Row) {
	for i := range rows {
		row := &rows[i]
		if row.Rest && l.pass.isAskedFor(row.Host) {
			l.addRest(row)
		}
		s := l.sideOf(&row.Host)
		if s != nil {
			l.add(s, row)
		}
	}
}

func (l *lane) sideOf(host *usage.Host) *side {
	for ; l.passed < len(l.seats); l.passed++ {
		taken := &l.seats[l.passed]
		if taken.Is(host) {
			l.passed++
			if taken.until < l.table.End {
				*taken = l.findSeat(*host)
			}
			return taken.side
		}
		if taken.Compare(*host) > 0 {
			break
		}
		l.absent++
	}
	l.newcomers = append(l.newcomers, l.findSeat(*host))
	return l.newcomers[len(l.newcomers)-1].side
}

// reseat takes the step's newcomers in once they are worth a new list, and starts afresh when most hosts have gone.
func (l *lane) reseat() {
	switch {
	case l.absent > len(l.seats)*7/8:
		l.seats = l.newcomers
	case len(l.newcomers) > len(l.seats)/64:
		l.seats = append(l.seats, l.newcomers...)
		slices.SortFunc(l.seats, func(a, b seat) int { return a.Compare(b.Host) })
	}
}

func (l *lane) findSeat(host usage.Host) seat {
	one := l.pass.memberIn(l.table, host, l.accounts)
	l.straddled = l.straddled || one.until < l.table.End
	if one.group == nil {
		return seat{host, nil, one.until}
	}
	return seat{host, one.group.sides[l.direction], one.until}
}

func (l *lane) takeTaps(rows []usage.Row) {
	for i := range rows {
		row := &rows[i]
		if !l.pass.isAskedFor(row.Host) {
			continue
		}
		if l.ofTaps[row.Tap] == nil {
			g := l.pass.groupOfTap(l.table.Taps[row.Tap].Name)
			if g == nil {
				continue
			}
			l.ofTaps[row.Tap] = g.sides[l.direction]
		}
		l.add(l.ofTaps[row.Tap], row)
	}
}

func (l *lane) add(s *side, row *usage.Row) {
	tap := &l.taps[row.Tap]
	s.addTotals(row)
	if int(s.lastTap) != tap.number+1 {
		s.noteCarrier(tap.number, row.Host)
	}
	switch {
	case tap.toRate == 0:
	case s.isSum:
		add(&s.rate, &row.Bytes, tap.toRate)
		l.touch(s)
	default:
		var rate interval.Figure
		add(&rate, &row.Bytes, tap.toRate)
		l.rank(s, &rate)
	}
	if l.latestRest.Rest && l.latestRest.Prefix().Overlaps(row.Prefix()) {
		s.beside[inPackets] += l.latestRest.Packets.Value
		s.beside[inBytes] += l.latestRest.Bytes.Value
	}
	if l.pass.only != nil && l.pass.Points > 0 {
		s.bytes = l.pass.graph.add(s.bytes, l.pass.graph.stepOf(l.table.Start), &row.Bytes)
	}
}

func (l *lane) touch(s *side) {
	if !s.touched {
		s.touched = true
		l.touched = append(l.touched, s)
	}
}

func (l *lane) rank(s *side, rate *interval.Figure) {
	if !l.overflowed {
		l.spent += s.ranking.add(rate, l.pass.depth)
	}
}

func (l *lane) addRest(row *usage.Row) {
	l.latestRest = *row
	r := l.rests[row.Prefix()]
	if r == nil {
		r = &rest{}
		l.rests[row.Prefix()] = r
	}
	r.total[inPackets] += row.Packets.Value
	r.total[inBytes] += row.Bytes.Value
	r.highest = max(r.highest, l.taps[row.Tap].toRate*row.Bytes.Value)
}
