package query

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/detect/limits"
	"github.com/sketchtap/sketchtap/internal/query/render"
)

// limitText writes a limit of two digits as flags take it.
func limitText(limit float64) string {
	suffixes := []string{"", "k", "M", "G", "T"}
	thousands := 0
	for limit >= 1000 && thousands+1 < len(suffixes) {
		limit /= 1000
		thousands++
	}
	return strconv.FormatFloat(limit, 'f', -1, 32) + suffixes[thousands]
}

// ruleFor writes a suggestion as --rule takes it.
func (a Thresholds) ruleFor(s *limits.Suggestion, filter string) string {
	if s.Packets == nil {
		return ""
	}
	prefix := s.Prefix
	if strings.Contains(prefix, ":") {
		prefix = strconv.Quote(prefix)
	}
	keys := []string{"protect: " + prefix}
	if a.Per == "prefix" {
		keys = append(keys, "per: prefix")
	}
	if a.Direction == detect.Outbound {
		keys = append(keys, "direction: outbound")
	}
	if filter != "" {
		keys = append(keys, "filter: "+strconv.Quote(filter))
	}
	keys = append(keys, "max-pps: "+limitText(s.Packets.Limit), "max-bps: "+limitText(s.Bits.Limit))
	return "{" + strings.Join(keys, ", ") + "}"
}

// explain takes the length of the longest span, in seconds.
func (a Thresholds) explain(longest float64) (notes []string) {
	var idle, attacked []string
	suggests := false
	for _, s := range a.Thresholds {
		if s.AttacksLeftOut > 0 {
			attacked = append(attacked, s.Prefix)
		}
		switch {
		case s.Packets == nil:
			idle = append(idle, s.Prefix)
			continue
		case s.Packets.WithoutOutliers > 0:
			notes = append(notes, outlierNote(s.Packets, "max-pps"))
		case s.Bits.WithoutOutliers > 0:
			notes = append(notes, outlierNote(s.Bits, "max-bps"))
		}
		suggests = true
	}
	notes = append(notes, listNote("known attacks are left out, so the limits would find them again (--with-attacks takes them in), in ", attacked)...)
	notes = append(notes, listNote("no limit is suggested, since no ordinary traffic is on record, for ", idle)...)
	if !suggests {
		return notes
	}
	notes = append(notes, fmt.Sprintf("history has averages over up to %v and a detector judges 0.75s, so limits are up to %.1f times those averages' upper bounds; "+
		"a sharper burst counts only where samples still show it", wholeSeconds(longest), limits.Margin(longest)))
	notes = append(notes, "an attack that no rule found counts as ordinary traffic, so check the peaks")
	if a.Seconds < (24 * time.Hour).Seconds() {
		notes = append(notes, fmt.Sprintf("only %v were measured, which may lack the day's peak; a week is better", wholeSeconds(a.Seconds)))
	}
	return notes
}

func wholeSeconds(seconds float64) time.Duration {
	return time.Duration(math.Round(seconds)) * time.Second
}

func outlierNote(l *limits.Limit, key string) string {
	return fmt.Sprintf("%s peaked at %s, at %s a second where %s is usual; if such peaks were attacks, %s %s is enough",
		l.Peak.Of, l.Peak.Start.Format(time.RFC3339), render.Compact(l.Peak.Rate.Value), render.Compact(l.Usual), key, limitText(l.WithoutOutliers))
}

// Tables implements render.Tabular.
func (a Thresholds) Tables() []render.Table {
	t := render.Table{
		Columns:  []string{"prefix", "busiest", "packets_per_second", "bits_per_second", "max_pps", "max_bps", "attacks_left_out", "rule"},
		Shown:    []string{"prefix", "busiest", "packets_per_second", "bits_per_second", "rule"},
		Headings: map[string]string{"packets_per_second": "PEAK PACKETS/S", "bits_per_second": "PEAK BIT/S"},
	}
	for _, s := range a.Thresholds {
		none := render.Text("")
		if s.Packets == nil {
			t.Add(render.Text(s.Prefix), none, render.NoData(), render.NoData(), none, none, render.Number(s.AttacksLeftOut), none)
			continue
		}
		t.Add(render.Text(s.Prefix), render.Text(s.Packets.Peak.Of), rateCell(s.Packets.Peak.Rate), rateCell(s.Bits.Peak.Rate),
			render.Number(s.Packets.Limit), render.Number(s.Bits.Limit), render.Number(s.AttacksLeftOut), render.Text(s.Rule))
	}
	return []render.Table{flagNoData(t, a.Meta)}
}
