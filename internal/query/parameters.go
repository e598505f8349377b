package query

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/billing"
	"github.com/sketchtap/sketchtap/internal/query/filter"
	"github.com/sketchtap/sketchtap/internal/service/spelling"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

// Limits on what a query may ask for.
const (
	MaxRows      = 100_000
	MaxPoints    = 2000
	minThreshold = 0.0001
	// maxListedRows is for records, which are not held at once.
	maxListedRows = 2_000_000_000
)

// Parameter is a parameter of the HTTP API, and a flag.
type Parameter struct {
	Name, Usage string
	IsSwitch    bool
	// Repeats says that it may be given several times, or as a list.
	Repeats bool
	// set returns what the text should have been, if it is wrong.
	set func(p *parsing, text string) error
}

type parsing struct {
	Request
	now      time.Time
	today    func() time.Time
	last     time.Duration
	from, to spelling.Moment
	mostRows int
	month    string
	zone     *time.Location
	ofUsage  bool
}

// Sources are the values of the parameter source.
var Sources = append([]string{"auto"}, estimate.Sources...)

// Parameters lists those of all queries.
var Parameters = slices.Concat(trafficParameters, ruleParameters)

var trafficParameters = []Parameter{
	{Name: "last", Usage: "the `duration` up to now or to --to, such as 5m or 7d (default: all that is stored)", set: setLast},
	{Name: "from", Usage: "start `time`, such as 2026-01-02T15:04+01:00, 14:30 or now-10m; UTC unless it says otherwise", set: func(p *parsing, s string) error {
		return p.setTime(&p.Scope.From, &p.from, s)
	}},
	{Name: "to", Usage: "end `time`", set: func(p *parsing, s string) error { return p.setTime(&p.Scope.To, &p.to, s) }},
	{Name: "month", Usage: "a calendar `month`, such as 2026-01, last or this", set: func(p *parsing, s string) error { p.month = s; return nil }},
	{Name: "zone", Usage: "the `zone` of that month, such as Europe/Berlin (default UTC)", set: setZone},
	{Name: "percentile", Usage: "which `percentile` of the five-minute rates to give (default 95)", set: setPercentile},
	{Name: "agent", Usage: "only what the agent of this `name` saw", set: func(p *parsing, s string) error { p.Scope.Agent = s; return nil }},
	{Name: "source", Usage: "the `structure` to answer from: " + strings.Join(Sources, ", "), set: setSource},
	{Name: "top", Usage: "`number` of rows (default 10; of records all, or 1000 in a table)", set: func(p *parsing, s string) error { return setNumber(&p.Top, s, 0, p.mostRows) }},
	{Name: "by", Usage: "rank by `packets` or bytes", set: func(p *parsing, s string) error { return setChoice(&p.By, s, "packets", "bytes") }},
	{Name: "group", Usage: "add up by a `dimension`, or by two with a comma between: " + strings.Join(traffic.Dimensions, ", ") + " (default flow)", set: setGroup},
	{Name: "filter", Usage: "only packets that match this `expression` in tcpdump's words, such as 'dst net 192.0.2.0/24 and flags syn'", set: setFilter},
	{Name: "prefix", Usage: "only flows from or to these addresses or `prefixes`", Repeats: true, set: func(p *parsing, s string) error { return addPrefixes(&p.Filter.Prefix, s) }},
	{Name: "src", Usage: "source addresses or `prefixes`", Repeats: true, set: func(p *parsing, s string) error { return addPrefixes(&p.Filter.Src, s) }},
	{Name: "dst", Usage: "destination addresses or `prefixes`", Repeats: true, set: func(p *parsing, s string) error { return addPrefixes(&p.Filter.Dst, s) }},
	{Name: "proto", Usage: "IP `protocols`, by name or number", Repeats: true, set: func(p *parsing, s string) error { return addRanges(&p.Filter.Proto, spelling.Protocols, s) }},
	{Name: "port", Usage: "only flows from or to these `ports`, such as https,8000-8100", Repeats: true, set: func(p *parsing, s string) error { return addRanges(&p.Filter.Port, spelling.Ports, s) }},
	{Name: "sport", Usage: "source `ports`", Repeats: true, set: func(p *parsing, s string) error { return addRanges(&p.Filter.SrcPort, spelling.Ports, s) }},
	{Name: "dport", Usage: "destination `ports`", Repeats: true, set: func(p *parsing, s string) error { return addRanges(&p.Filter.DstPort, spelling.Ports, s) }},
	{Name: "side", Usage: "prefixes of the `src` or the dst", set: func(p *parsing, s string) error { return setChoice(&p.Side, s, "src", "dst") }},
	{Name: "threshold", Usage: "the `share` of traffic that makes a prefix heavy (default 0.01)", set: setThreshold},
	{Name: "discounted", Usage: "leave out of each prefix the heavy prefixes below it", IsSwitch: true, set: func(p *parsing, s string) (err error) {
		p.Discounted, err = spelling.Switch(s)
		return err
	}},
	{Name: "newest-first", Usage: "list the latest records first", IsSwitch: true, set: func(p *parsing, s string) (err error) {
		p.NewestFirst, err = spelling.Switch(s)
		return err
	}},
	{Name: "thinned", Usage: "list the records that other queries read for this range, and not the finest that are stored", IsSwitch: true, set: func(p *parsing, s string) (err error) {
		p.Thinned, err = spelling.Switch(s)
		return err
	}},
	{Name: "bins", Usage: "`log2` bins, or exact sizes", set: func(p *parsing, s string) error { return setChoice(&p.Bins, s, "log2", "exact") }},
	{Name: "base-from", Usage: "start `time` of the range to compare with", set: func(p *parsing, s string) error { return p.setTime(&p.Base.From, new(spelling.Moment), s) }},
	{Name: "base-to", Usage: "its end `time`", set: func(p *parsing, s string) error { return p.setTime(&p.Base.To, new(spelling.Moment), s) }},
	{Name: "hop-from", Usage: "only hops that begin at the tap of this `name`", set: func(p *parsing, s string) error { p.HopFrom = s; return nil }},
	{Name: "hop-to", Usage: "only hops that end at the tap of this `name`; with both, the hop is shown over time", set: func(p *parsing, s string) error { p.HopTo = s; return nil }},
	{Name: "points", Usage: "the `number` of steps to aim for (default 120)", set: func(p *parsing, s string) error { return setNumber(&p.Points, s, 1, MaxPoints) }},
}

func parameterNamed(name string) (Parameter, bool) {
	i := slices.IndexFunc(Parameters, func(parameter Parameter) bool { return parameter.Name == name })
	return Parameters[max(i, 0)], i >= 0
}

// Accumulates reports whether a flag that is given twice means both values. Where it cannot, as for
// two agents, Parse says so; otherwise the last one wins, as usual.
func Accumulates(name string) bool {
	parameter, _ := parameterNamed(name)
	return parameter.Repeats || name == "agent" || name == "filter"
}

func setNumber(to *int, text string, low, high int) (err error) {
	*to, err = spelling.CountWithin(text, low, high)
	return err
}

func setChoice(to *string, text string, choices ...string) (err error) {
	*to, err = spelling.Choice(text, choices...)
	return err
}

func setGroup(p *parsing, text string) error {
	if p.ofUsage {
		return setChoice(&p.Group, text, billing.Groups...)
	}
	names := spelling.Items(strings.ReplaceAll(text, "_", "-"))
	if len(names) == 0 || len(names) > 2 {
		return errors.New("one dimension or two, such as dst or src-as,port")
	}
	for i := range names {
		if err := setChoice(&names[i], names[i], traffic.Dimensions...); err != nil {
			return err
		}
	}
	p.Group = strings.Join(slices.Compact(names), ",")
	return nil
}

func setFilter(p *parsing, text string) error {
	expression, mistake := filter.Parse(text)
	if p.Filter.Expression = expression; mistake != nil {
		return mistake
	}
	p.FilterText = strings.TrimSpace(text)
	p.Filtered = strings.TrimSpace(p.Filtered + " " + text)
	return nil
}

func setSource(p *parsing, text string) error {
	err := setChoice(&p.Source, text, Sources...)
	if p.Source == "auto" {
		p.Source = ""
	}
	return err
}

// maxItems bounds a list, which every flow is compared with.
const maxItems = 256

var errLongList = fmt.Errorf("a list of at most %d", maxItems)

func addPrefixes(to *traffic.Networks, text string) error {
	items := spelling.Items(text)
	if len(items) == 0 {
		items = []string{text}
	}
	for _, item := range items {
		prefix, err := spelling.Prefix(item)
		if err != nil {
			return err
		} else if *to = append(*to, prefix); len(*to) > maxItems {
			return errLongList
		}
	}
	return nil
}

func addRanges(to *traffic.Numbers, read func(string) ([]spelling.Range, error), text string) error {
	ranges, err := read(text)
	for _, r := range ranges {
		if *to = append(*to, [2]int{r.Low, r.High}); len(*to) > maxItems {
			return errLongList
		}
	}
	return err
}

func setThreshold(p *parsing, text string) (err error) {
	if p.Threshold, err = spelling.Share(text); err != nil || p.Threshold < minThreshold || p.Threshold > 1 {
		return fmt.Errorf("a share from %v to 1, such as 0.01 or 1%%", minThreshold)
	}
	return nil
}

func setLast(p *parsing, text string) (err error) {
	if p.last, err = spelling.Duration(text); err != nil || p.last <= 0 {
		return errors.New("a duration such as 90s, 5min or 7d")
	}
	return nil
}

func (p *parsing) setTime(to *int64, moment *spelling.Moment, text string) (err error) {
	if *moment, err = spelling.Time(text, p.now, p.now); moment.NoDate {
		*moment, err = spelling.Time(text, p.now, p.today())
	}
	if *to = moment.UnixNano(); moment.NoZone {
		p.AssumedUTC = text
	}
	return err
}

// settleRange puts times of day on the days that make sense, and counts last from whichever end is given.
func (p *parsing) settleRange() {
	const day = int64(24 * time.Hour)
	s, hasFrom, hasTo := &p.Scope, !p.from.IsZero(), !p.to.IsZero()
	if p.to.NoDate && hasFrom && s.To <= s.From || p.to.NoDate && hasFrom && !p.from.NoDate { // the first such time after from
		s.To = s.From + ((s.To-s.From-1)%day+day)%day + 1
	}
	if p.from.NoDate && hasTo && !p.to.NoDate { // the last such time before to
		s.From = s.To - ((s.To-s.From-1)%day+day)%day - 1
	} else if p.from.NoDate && s.From > p.now.UnixNano() {
		if s.From -= day; hasTo {
			s.To -= day
		}
	}
	switch {
	case p.last == 0:
	case hasFrom:
		s.To = s.From + min(int64(p.last), Everything.To-s.From)
	case hasTo:
		s.From = max(0, s.To-int64(p.last))
	default:
		s.From, s.To = max(0, p.now.UnixNano()-int64(p.last)), p.now.UnixNano()
	}
}
