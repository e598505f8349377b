package billing

import (
	"math"
	"net/netip"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/record/usage"
	"github.com/sketchtap/sketchtap/report"
)

// pass reads a set once.
type pass struct {
	*Request
	set *usage.Set
	membership
	coverage coverage
	graph    graph

	// depth is how many of a series' highest rates the percentile can need.
	depth, memory, spent int
	overflowed           bool

	start, end int64
	unit       float64
	coarse     bool
	notes      []string
	rests      [2]map[netip.Prefix]*rest

	touched []*side // in the present step
}

// The indexes of a side's totals.
const inPackets, inBytes = 0, 1

// group is what a row adds up.
type group struct {
	groupKey
	sides [2]side
	// members has the hosts of a name, and carriers a host for each tap that carried most of one in some step.
	members  []netip.Addr
	carriers []carrier
}

type carrier struct {
	tap  int // in the coverage
	host netip.Addr
}

// side is a group's traffic in one direction.
type side struct {
	total   [2]interval.Figure
	rate    interval.Figure // of the present step, in bits a second
	touched bool
	lastTap int // in the coverage, plus 1
	ranking ranking
	// beside is the rest of its prefix in the steps in which a host had a row of its own.
	beside [2]float64
	bytes  []interval.Figure // by step of the graph
}

// rest is the traffic of a prefix's hosts that found no room.
type rest struct {
	total   [2]float64
	highest float64 // bits a second
}

// newPass takes only some groups, unless they are nil.
func newPass(set *usage.Set, r *Request, memory int, only []*group) *pass {
	p := &pass{Request: r, set: set, memory: memory, membership: newMembership(r, only), rests: [2]map[netip.Prefix]*rest{{}, {}}}
	steps := int((set.Last-set.First)/int64(usage.Step)) + 1
	p.depth = fromTop(max(steps, 1), r.Percentile)
	p.coverage = newCoverage(set.Idle)
	if r.Points > 0 {
		p.graph = newGraph(set, r.Points)
	}
	if only != nil {
		p.memory = math.MaxInt
	}
	return p
}

func (p *pass) read() error {
	if p.set.IsEmpty() {
		return nil
	}
	return p.set.Read(func(t *usage.Table) error {
		p.takeStep(t)
		return nil
	})
}

func (p *pass) takeStep(t *usage.Table) {
	if p.end == 0 {
		p.start = t.Start
	}
	p.end = max(p.end, t.End)
	p.unit = max(p.unit, t.Unit)
	p.coarse = p.coarse || t.End-t.Start >= 2*int64(usage.Step)
	if len(t.Notes) > 0 {
		p.notes = record.Join([]record.Span{{Notes: p.notes}, {Notes: t.Notes}}).Notes
	}
	taps := p.coverage.add(t)
	for _, d := range [...]report.Direction{report.In, report.Out} {
		rows := t.Hosts[d]
		if p.Group == byTap {
			rows = t.EachTap(d)
		}
		p.takeRows(d, rows, p.groupsOf(t, d, rows), taps, p.graph.stepOf(t.Start))
		p.rankTouched()
	}
	if p.spent > p.memory {
		p.overflowed = true
		p.spent = 0
		for _, g := range p.groups {
			g.sides[report.In].ranking, g.sides[report.Out].ranking = ranking{}, ranking{}
		}
	}
}

func (p *pass) takeRows(d report.Direction, rows []usage.Row, groups []*group, taps []measuredTap, graphStep int) {
	var latestRest *usage.Row
	for i, g := range groups {
		row := &rows[i]
		tap := &taps[row.Tap]
		if row.Rest && p.Group != byTap && p.isAskedFor(row.Host) {
			latestRest = row
			p.addRest(d, row, tap)
		}
		if g == nil {
			continue
		}
		s := &g.sides[d]
		add(&s.total[inPackets], &row.Packets, 1)
		add(&s.total[inBytes], &row.Bytes, 1)
		if s.lastTap != tap.number+1 {
			s.lastTap = tap.number + 1
			g.noteCarrier(tap.number, row.Host)
		}
		if tap.toRate > 0 {
			add(&s.rate, &row.Bytes, tap.toRate)
			p.touch(s)
		}
		if latestRest != nil && latestRest.Prefix().Overlaps(row.Prefix()) {
			s.beside[inPackets] += latestRest.Packets.Value
			s.beside[inBytes] += latestRest.Bytes.Value
		}
		if p.only != nil && p.Points > 0 {
			s.bytes = p.graph.add(s.bytes, graphStep, &row.Bytes)
		}
	}
}

func add(sum *interval.Figure, a *record.Amount, factor float64) {
	sum.Value += factor * a.Value
	sum.Variance += factor * factor * float64(a.Variance)
	sum.Below += factor * float64(a.Below)
	sum.Above += factor * float64(a.Above)
}

func (p *pass) touch(s *side) {
	if !s.touched {
		s.touched = true
		p.touched = append(p.touched, s)
	}
}

func (p *pass) rankTouched() {
	for _, s := range p.touched {
		if !p.overflowed {
			p.spent += s.ranking.add(&s.rate, p.depth)
		}
		s.rate = interval.Figure{}
		s.touched = false
	}
	p.touched = p.touched[:0]
}

func (g *group) noteCarrier(tap int, host usage.Host) {
	if !slices.ContainsFunc(g.carriers, func(c carrier) bool { return c.tap == tap }) {
		g.carriers = append(g.carriers, carrier{tap, host.Prefix().Addr()})
	}
}

func (p *pass) addRest(d report.Direction, row *usage.Row, tap *measuredTap) {
	r := p.rests[d][row.Prefix()]
	if r == nil {
		r = &rest{}
		p.rests[d][row.Prefix()] = r
	}
	r.total[inPackets] += row.Packets.Value
	r.total[inBytes] += row.Bytes.Value
	r.highest = max(r.highest, tap.toRate*row.Bytes.Value)
}

// due is the time for which there should be counts.
func (p *pass) due() usage.Times {
	measured := p.coverage.ranked()
	if len(measured) == 0 {
		return nil
	}
	due := usage.Period{From: measured[0].From, To: measured[len(measured)-1].To}
	if p.set.Due == 0 || p.coverage.onlyRecordings() {
		return usage.Times{due}
	}
	if p.From > 0 {
		due.From = min(due.From, p.From)
	}
	due.To = max(due.To, min(p.To, p.set.Due))
	return usage.Times{due}
}
