package billing

import (
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/record/usage"
	"github.com/sketchtap/sketchtap/report"
)

func (p *pass) row(key groupKey) Row {
	g := p.group(key)
	row := p.naming(g)
	covered, missing := p.timesOf(g)
	row.MissingSeconds = missing.Length().Seconds()
	row.RankedSteps = max(stepsIn(covered), g.sides[report.In].ranking.steps, g.sides[report.Out].ranking.steps)
	if p.coverage.isBrief() {
		row.RankedSteps = 0
	}
	row.In = p.side(g, report.In, covered, row.RankedSteps)
	row.Out = p.side(g, report.Out, covered, row.RankedSteps)
	return row
}

func (p *pass) naming(g *group) Row {
	prefix := g.host.Prefix()
	switch {
	case p.Group == byTap:
		return Row{Name: g.name, Filter: "tap " + strconv.Quote(g.name)}
	case g.name != "":
		return Row{Name: g.name, Filter: "name " + strconv.Quote(g.name)}
	case g.unnamed:
		return Row{Name: "unnamed in " + prefix.String()}
	case g.host.Rest:
		return Row{Name: "rest of " + prefix.String()}
	}
	row := Row{Name: prefix.String(), Label: p.namesOf(prefix.Addr()), Filter: "net " + prefix.String()}
	if prefix.IsSingleIP() {
		row.Name, row.Filter = prefix.Addr().String(), "host "+prefix.Addr().String()
	}
	return row
}

// eachName visits the names that an address has in the range, with their times.
func (p *pass) eachName(addr netip.Addr, from, to int64, visit func(string, usage.Period)) {
	for from < to {
		name, until := p.Directory.NameAt(addr, from)
		visit(name, usage.Period{From: from, To: min(until, to)})
		from = until
	}
}

func (p *pass) namesOf(addr netip.Addr) string {
	var names []string
	p.eachName(addr, p.start, p.end, func(name string, _ usage.Period) {
		if name != "" && !slices.Contains(names, name) {
			names = append(names, name)
		}
	})
	return strings.Join(names, ", then ")
}

// timesOf is when any of a group's taps accounted it, and when one of them did not. A name has only the time in which it is valid.
func (p *pass) timesOf(g *group) (covered, missing usage.Times) {
	due := p.due()
	if len(g.members) > 0 && len(due) > 0 {
		var valid usage.Times
		for _, addr := range g.members {
			p.eachName(addr, due[0].From, due[0].To, func(name string, period usage.Period) {
				if name == g.name {
					valid = valid.Plus(usage.Times{period})
				}
			})
		}
		due = valid
	}
	for _, c := range slices.Concat(g.sides[report.In].carriers, g.sides[report.Out].carriers) {
		if p.Group == byTap {
			c.host = netip.Addr{}
		}
		times := p.coverage.of(c.tap, c.host)
		covered = covered.Plus(times)
		if !p.coverage.taps[c.tap].gapless || !p.coverage.idle {
			missing = missing.Plus(due.Minus(times))
		}
	}
	return covered.Within(due), missing
}

func (p *pass) side(g *group, d report.Direction, covered usage.Times, steps int) Side {
	s := g.sides[d]
	unlisted := p.unlisted(g, d)
	unseen := interval.Unseen(p.unit)
	side := Side{
		Packets: estimateOf(s.total(inPackets), unlisted.total[inPackets], unseen),
		Bytes:   estimateOf(s.total(inBytes), unlisted.total[inBytes], unseen*interval.LongestFrame),
	}
	switch {
	case p.coarse:
		side.Percentile = interval.Unknown
	case steps == 0:
		side.Percentile = side.Bytes.Times(8 / covered.Within(p.coverage.measured).Length().Seconds())
	default:
		rate := s.ranking.at(min(fromTop(steps, p.Percentile), p.depth))
		rate.High = max(rate.High, rate.Value+8*unseen*interval.LongestFrame/usage.Step.Seconds()) + unlisted.highest
		side.Percentile = rate.Times(1)
	}
	if p.Points > 0 {
		side.BitsPerSecond = p.graph.rates(s.bytes, covered)
	}
	return side
}

// estimateOf takes what may be a part of a total beside it, and what a sample may have missed.
func estimateOf(f interval.Figure, unlisted, unseen float64) interval.Estimate {
	const roundingError = 0.02
	low, high := boundsOf(&f)
	high = max(high, f.Value+unseen) + unlisted
	if high-low < roundingError {
		return interval.Exactly(math.Round(f.Value))
	}
	return interval.Whole(f.Value, low, high)
}

// unlisted is the traffic in rows of the rest that may be a group's.
func (p *pass) unlisted(g *group, d report.Direction) (sum rest) {
	for prefix, r := range p.lanes[d].rests {
		isHost := g.name == "" && !g.host.Rest && prefix.Overlaps(g.host.Prefix())
		if isHost || slices.ContainsFunc(g.members, prefix.Contains) {
			sum.total[inPackets] += r.total[inPackets]
			sum.total[inBytes] += r.total[inBytes]
			sum.highest += r.highest
		}
	}
	if p.Group != byHost {
		return sum
	}
	for which := range sum.total {
		sum.total[which] = max(0, sum.total[which]-g.sides[d].beside[which])
	}
	if sum.total[inPackets] == 0 {
		return rest{}
	}
	return sum
}

// graph joins steps, so that they are no more than were asked for.
type graph struct {
	first, length int64
	count         int
}

func newGraph(set *usage.Set, points int) graph {
	steps := max(1, int((set.Last-set.First)/int64(usage.Step))+1)
	joined := (steps + points - 1) / points
	return graph{set.First, int64(joined) * int64(usage.Step), (steps + joined - 1) / joined}
}

func (g graph) stepOf(at int64) int {
	if g.count == 0 {
		return 0
	}
	return min(int(max(0, at-g.first)/g.length), g.count-1)
}

func (g graph) add(bytes []interval.Figure, step int, more *record.Amount) []interval.Figure {
	if bytes == nil {
		bytes = make([]interval.Figure, g.count)
	}
	add(&bytes[step], more, 1)
	return bytes
}

func (g graph) steps() []estimate.Step {
	steps := make([]estimate.Step, g.count)
	for i := range steps {
		steps[i] = estimate.Step{Start: time.Unix(0, g.first+int64(i)*g.length).UTC(), Seconds: time.Duration(g.length).Seconds()}
	}
	return steps
}

func (g graph) rates(bytes []interval.Figure, covered usage.Times) []*interval.Estimate {
	rates := make([]*interval.Estimate, g.count)
	for i := range rates {
		from := g.first + int64(i)*g.length
		seconds := usage.Times{{From: from, To: from + g.length}}.Within(covered).Length().Seconds()
		var f interval.Figure
		if bytes != nil {
			f = bytes[i]
		}
		if seconds > 0 {
			rates[i] = new(estimateOf(f, 0, 0).Times(8 / seconds))
		}
	}
	return rates
}
