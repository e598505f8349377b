package query

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
)

// Limits on what a query may ask for.
const (
	MaxRows      = 100_000
	MaxPoints    = 2000
	minThreshold = 0.0001
)

// Parameter is a parameter of the HTTP API, and a flag.
type Parameter struct {
	Name, Usage string
	IsSwitch    bool
	// set returns what the text should have been, if it is wrong.
	set func(p *parsing, text string) (problem string)
}

type parsing struct {
	Request
	now time.Time
}

// Sources are the values of the parameter source.
var Sources = append([]string{"auto"}, estimate.Sources...)

// Parameters lists those of all queries.
var Parameters = []Parameter{
	{Name: "last", Usage: "the `duration` up to now, such as 5m or 7d (default: all that is stored)", set: setLast},
	{Name: "from", Usage: "start `time`: RFC 3339, or Unix seconds", set: func(p *parsing, s string) string { return setTime(&p.Scope.From, s) }},
	{Name: "to", Usage: "end `time`", set: func(p *parsing, s string) string { return setTime(&p.Scope.To, s) }},
	{Name: "agent", Usage: "only what the agent of this `name` saw", set: func(p *parsing, s string) string { p.Scope.Agent = s; return "" }},
	{Name: "source", Usage: "the `structure` to answer from: " + strings.Join(Sources, ", "), set: setSource},
	{Name: "top", Usage: "`number` of rows (default 10)", set: func(p *parsing, s string) string { return setNumber(&p.Top, s, 0, MaxRows) }},
	{Name: "by", Usage: "rank by `packets` or bytes", set: func(p *parsing, s string) string { return setChoice(&p.By, s, "packets", "bytes") }},
	{Name: "group", Usage: "add up by `flow`, src, dst, pair, port (the destination's), sport or proto", set: func(p *parsing, s string) string {
		return setChoice(&p.Group, s, "flow", "src", "dst", "pair", "port", "dport", "sport", "proto")
	}},
	{Name: "prefix", Usage: "only flows from or to this address or `prefix`", set: func(p *parsing, s string) string { return setPrefix(&p.Filter.Prefix, s) }},
	{Name: "src", Usage: "source address or `prefix`", set: func(p *parsing, s string) string { return setPrefix(&p.Filter.Src, s) }},
	{Name: "dst", Usage: "destination address or `prefix`", set: func(p *parsing, s string) string { return setPrefix(&p.Filter.Dst, s) }},
	{Name: "proto", Usage: "IP `protocol`, by name or number", set: setProto},
	{Name: "port", Usage: "only flows from or to this `port`", set: func(p *parsing, s string) string { return setNumber(&p.Filter.Port, s, 0, 65535) }},
	{Name: "sport", Usage: "source `port`", set: func(p *parsing, s string) string { return setNumber(&p.Filter.SrcPort, s, 0, 65535) }},
	{Name: "dport", Usage: "destination `port`", set: func(p *parsing, s string) string { return setNumber(&p.Filter.DstPort, s, 0, 65535) }},
	{Name: "side", Usage: "prefixes of the `src` or the dst", set: func(p *parsing, s string) string { return setChoice(&p.Side, s, "src", "dst") }},
	{Name: "threshold", Usage: "the `share` of traffic that makes a prefix heavy (default 0.01)", set: setThreshold},
	{Name: "discounted", Usage: "leave out of each prefix the heavy prefixes below it", IsSwitch: true, set: setDiscounted},
	{Name: "bins", Usage: "`log2` bins, or exact sizes", set: func(p *parsing, s string) string { return setChoice(&p.Bins, s, "log2", "exact") }},
	{Name: "base-from", Usage: "start `time` of the range to compare with", set: func(p *parsing, s string) string { return setTime(&p.Base.From, s) }},
	{Name: "base-to", Usage: "its end `time`", set: func(p *parsing, s string) string { return setTime(&p.Base.To, s) }},
	{Name: "points", Usage: "the `number` of steps to aim for (default 120)", set: func(p *parsing, s string) string { return setNumber(&p.Points, s, 1, MaxPoints) }},
}

func setNumber(to *int, text string, low, high int) (problem string) {
	number, err := strconv.Atoi(text)
	if err != nil || number < low || number > high {
		return fmt.Sprintf("a number from %d to %d", low, high)
	}
	*to = number
	return ""
}

func setChoice(to *string, text string, choices ...string) (problem string) {
	if !slices.Contains(choices, text) {
		return "one of " + strings.Join(choices, ", ")
	}
	*to = text
	return ""
}

func setSource(p *parsing, text string) (problem string) {
	if text == "auto" {
		return ""
	}
	return setChoice(&p.Source, text, Sources...)
}

func setPrefix(to *netip.Prefix, text string) (problem string) {
	prefix, err := netip.ParsePrefix(text)
	if addr, addrErr := netip.ParseAddr(text); addrErr == nil {
		prefix, err = addr.Unmap().Prefix(addr.Unmap().BitLen())
	}
	if err != nil {
		return "an IP address or prefix"
	}
	*to = prefix.Masked()
	return ""
}

var protocols = map[string]int{"icmp": 1, "igmp": 2, "tcp": 6, "udp": 17, "gre": 47, "esp": 50, "ah": 51, "icmpv6": 58, "sctp": 132}

func setProto(p *parsing, text string) (problem string) {
	if number, known := protocols[strings.ToLower(text)]; known {
		text = strconv.Itoa(number)
	}
	if setNumber(&p.Filter.Proto, text, 0, 255) != "" {
		return "a protocol such as tcp or 6"
	}
	return ""
}

func setThreshold(p *parsing, text string) (problem string) {
	number, percent := strings.CutSuffix(text, "%")
	share, err := strconv.ParseFloat(number, 64)
	if percent {
		share /= 100
	}
	if p.Threshold = share; err != nil || !(share >= minThreshold && share <= 1) {
		return fmt.Sprintf("a share from %v to 1", minThreshold)
	}
	return ""
}

func setDiscounted(p *parsing, text string) (problem string) {
	var err error
	if p.Discounted, err = strconv.ParseBool(text); err != nil {
		return "true or false"
	}
	return ""
}

// ParseDuration is time.ParseDuration with whole days too.
func ParseDuration(text string) (time.Duration, error) {
	if days, err := strconv.ParseUint(strings.TrimSuffix(text, "d"), 10, 16); err == nil && strings.HasSuffix(text, "d") {
		return time.Duration(days) * 24 * time.Hour, nil
	}
	return time.ParseDuration(text)
}

func setLast(p *parsing, text string) (problem string) {
	last, err := ParseDuration(text)
	if err != nil || last <= 0 {
		return "a duration such as 90s, 5m or 7d"
	}
	p.Scope.From, p.Scope.To = max(0, p.now.UnixNano()-int64(last)), p.now.UnixNano()
	return ""
}

func setTime(to *int64, text string) (problem string) {
	const latest = 1 << 33 // seconds; keeps nanoseconds within an int64
	if seconds, err := strconv.ParseFloat(text, 64); err == nil && seconds >= 0 && seconds < latest {
		*to = int64(math.Round(seconds*1e3)) * 1e6
		return ""
	}
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05", time.DateTime, "2006-01-02T15:04", "2006-01-02 15:04", time.DateOnly} {
		if t, err := time.Parse(layout, text); err == nil && t.Unix() >= 0 && t.Unix() < latest {
			*to = t.UnixNano()
			return ""
		}
	}
	return "a time such as 2026-01-02T15:04:05Z, or Unix seconds"
}
