package billing

import (
	"cmp"
	"math"

	"golang.org/x/sync/errgroup"

	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/record/usage"
	"github.com/sketchtap/sketchtap/report"
)

// pass reads a set once.
type pass struct {
	*Request
	set *usage.Set
	*membership
	coverage coverage
	graph    graph
	lanes    [2]*lane // by direction

	// depth is how many of a series' highest rates the percentile can need.
	depth, memory int
	overflowed    bool

	start, end int64
	unit       float64
	coarse     bool
	notes      []string
}

// newPass takes only some groups, unless they are nil.
func newPass(set *usage.Set, r *Request, memory int, only []*group) *pass {
	p := &pass{Request: r, set: set, memory: memory, membership: newMembership(r, only)}
	p.lanes = [2]*lane{newLane(p, report.In), newLane(p, report.Out)}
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
	var running errgroup.Group
	for _, l := range p.lanes {
		running.Go(l.run)
	}
	err := p.set.Read(p.takeStep)
	for _, l := range p.lanes {
		close(l.queue)
	}
	err = cmp.Or(running.Wait(), err)
	p.overflowed = p.lanes[report.In].overflowed || p.lanes[report.Out].overflowed
	return err
}

func (p *pass) takeStep(t *usage.Table) error {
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
	for _, l := range p.lanes {
		l.queue <- step{table: t, taps: taps}
	}
	return nil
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
