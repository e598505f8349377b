// Package billing adds tables of usage up, by host, name or tap, and finds the percentile of each one's rate.
package billing

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record/usage"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

// Groups are what usage can be added up by.
var Groups = []string{byHost, byName, byTap}

const byHost, byName, byTap = "host", "name", "tap"

// Request says what to add up.
type Request struct {
	From, To   int64 // Unix nanoseconds; 0 and the end of time leave that side open
	Group, By  string
	Percentile float64
	Top        int
	Points     int              // 0 for no rates over time
	Hosts      traffic.Networks // all if empty
	Directory  *traffic.Directory
}

// MaxGraphed is the most rows that get their rates over time.
const MaxGraphed = 100

// Usage is the answer of the query usage.
type Usage struct {
	estimate.Meta
	Group      string  `json:"group"`
	Percentile float64 `json:"percentile"`
	Usage      []Row   `json:"usage"`
	// Missing is the time for which a tap has no counts. It is in no total and in no percentile.
	Missing []Gap           `json:"missing"`
	Steps   []estimate.Step `json:"steps,omitempty"`
}

// Row is a host, a name or a tap.
type Row struct {
	Name   string `json:"name"`
	Label  string `json:"label,omitempty"`
	Filter string `json:"filter,omitempty"` // picks its traffic in other queries
	In     Side   `json:"in"`
	Out    Side   `json:"out"`
	// RankedSteps is how many steps the percentile is of.
	RankedSteps int `json:"ranked_steps"`
	// MissingSeconds is the time in which one of the taps that carry it has no counts.
	MissingSeconds float64 `json:"missing_seconds"`
}

// Side is one direction.
type Side struct {
	Packets    interval.Estimate `json:"packets"`
	Bytes      interval.Estimate `json:"bytes"`
	Percentile interval.Estimate `json:"percentile_bits_per_second"`
	// BitsPerSecond has a value for each of the answer's Steps, or nil for one that is missing.
	BitsPerSecond []*interval.Estimate `json:"bits_per_second,omitempty"`
}

// Gap is a time in which a tap did not report.
type Gap struct {
	Tap  string    `json:"tap"`
	From time.Time `json:"from"`
	To   time.Time `json:"to"`
}

// rankingBytes bounds the rates that are kept for percentiles. If they are more, the set is read again for some rows at a time.
const rankingBytes = 512 << 20

// Of answers a request. It leaves the source to the caller.
func Of(set *usage.Set, r Request) (Usage, error) { return within(rankingBytes, set, r) }

func within(memory int, set *usage.Set, r Request) (Usage, error) {
	answer := Usage{Group: r.Group, Percentile: r.Percentile, Usage: []Row{}, Missing: []Gap{}}
	if r.Points > 0 {
		r.Top = min(r.Top, MaxGraphed)
	}
	first := newPass(set, &r, memory, nil)
	err := first.read()
	if err != nil {
		return answer, err
	}
	listed := first.largest()
	for batch := range slices.Chunk(listed, first.batchSize(len(listed))) {
		ranked := first
		if first.overflowed || r.Points > 0 {
			ranked = newPass(set, &r, memory, batch)
			err = ranked.read()
		}
		if err != nil {
			return answer, err
		}
		for _, g := range batch {
			answer.Usage = append(answer.Usage, ranked.row(g.groupKey))
		}
	}
	first.describe(&answer)
	return answer, nil
}

// largest lists the groups that get a row.
func (p *pass) largest() []*group {
	size := func(g *group) float64 {
		which := inBytes
		if p.By == "packets" {
			which = inPackets
		}
		return g.sides[0].values[which] + g.sides[1].values[which]
	}
	listed := slices.Clone(p.groups)
	slices.SortFunc(listed, func(a, b *group) int {
		return cmp.Or(cmp.Compare(size(b), size(a)), a.host.Compare(b.host), cmp.Compare(a.name, b.name))
	})
	return listed[:min(len(listed), p.Top)]
}

func (p *pass) batchSize(rows int) int {
	if !p.overflowed {
		return max(1, rows)
	}
	return max(1, p.memory/(2*rankingSize(p.depth)))
}

func (p *pass) describe(answer *Usage) {
	answer.Notes = append([]string{}, p.set.Notes...)
	if p.end == 0 {
		answer.NoData = true
		answer.Unseen = new(interval.Unknown.High)
		return
	}
	answer.From, answer.To = time.Unix(0, p.start).UTC(), time.Unix(0, p.end).UTC()
	answer.Seconds = p.coverage.measured.Length().Seconds()
	answer.Unseen = new(interval.Unseen(p.unit))
	if p.Points > 0 {
		answer.Steps = p.graph.steps()
	}
	gaps, gapNotes := p.coverage.gaps(p.due())
	answer.Missing = append(answer.Missing, gaps...)
	answer.Notes = slices.Concat(answer.Notes, gapNotes, p.notes, p.remarks(answer.Usage))
}

func (p *pass) remarks(rows []Row) (notes []string) {
	note := func(holds bool, text string) {
		if holds {
			notes = append(notes, text)
		}
	}
	has := func(holds func(Row) bool) bool { return slices.ContainsFunc(rows, holds) }
	note(len(rows) < len(p.groups), fmt.Sprintf("these are the largest %d of %d rows", len(rows), len(p.groups)))
	note(len(p.groups) == 0, "no accounted host that was asked for has any traffic in this range")
	note(len(p.lanes[0].rests)+len(p.lanes[1].rests) > 0, `a table of hosts was full, so some traffic is in a row "rest of" its prefix, and in the upper bounds of its hosts; raise --account-hosts`)
	note(p.crowded, fmt.Sprintf(`the range has over %d hosts, so the later ones are in a row "rest of" their prefix; ask for a part with --prefix`, maxGroups))
	note(p.lanes[0].straddled || p.lanes[1].straddled, "a name changed within a five-minute step, which counts whole for the name that it began with")
	note(p.coarse, "some of the range is known only in steps of over five minutes, so it has no percentile")
	note(!p.coarse && has(func(r Row) bool { return r.RankedSteps == 0 }), "where too little of any five-minute step was measured, the mean rate stands in for the percentile")
	note(p.Group == byTap && len(p.groups) > 1, "a packet counts at each tap that saw it, so the rows may add up to more than the hosts' usage")
	return notes
}
