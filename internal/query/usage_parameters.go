package query

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/service/spelling"
)

// usageDefaults list every row, by bytes, since a bill needs them all.
func (p *parsing) usageDefaults() {
	p.ofUsage = true
	p.Group = "host"
	p.By = "bytes"
	p.Top = MaxRows
	p.Points = 0
	p.Percentile = 95
}

// usageHelp is for the parameters that mean something else to the query usage.
var usageHelp = map[string]string{
	"group":  "add up by `host`, name or tap (default host)",
	"top":    "`number` of rows (default: all, up to 100,000)",
	"by":     "rank by `bytes` or packets",
	"prefix": "only the hosts in these `prefixes`",
	"points": "also give each row's rates over time, in about this `number` of steps",
	"source": "the `source` of usage: sflow or netflow (default: the agents' counters)",
}

// Help says what a parameter means to this query.
func (k Kind) Help(parameter Parameter) string {
	if k.Name == "usage" && usageHelp[parameter.Name] != "" {
		return usageHelp[parameter.Name]
	}
	return parameter.Usage
}

func setPercentile(p *parsing, text string) error {
	text = strings.TrimPrefix(strings.ToLower(strings.TrimSpace(text)), "p")
	for _, suffix := range []string{"%", "th", "st", "nd", "rd"} {
		text = strings.TrimSuffix(text, suffix)
	}
	share, err := spelling.Share(text + "%")
	if err != nil || share < 0.01 || share > 1 {
		return errors.New("a percentile from 1 to 100, such as 95")
	}
	_, err = fmt.Sscan(fmt.Sprintf("%.6f", 100*share), &p.Percentile)
	return err
}

func setZone(p *parsing, text string) (err error) {
	p.zone, err = spelling.Zone(text)
	return err
}

// settleMonth follows the reading of all parameters, since the zone may come later.
func (p *parsing) settleMonth() error {
	switch {
	case p.month == "" && p.zone != nil:
		return &ParameterError{"zone", "it goes with month; a time takes its own offset, as in 2026-01-02T15:04+01:00"}
	case p.month == "":
		return nil
	case p.last != 0 || !p.from.IsZero() || !p.to.IsZero():
		return &ParameterError{"month", "it cannot go with last, from or to"}
	case p.zone == nil:
		p.zone = time.UTC
		p.AssumedUTC = p.month
	}
	first, err := spelling.Month(p.month, p.today().In(p.zone))
	if err != nil {
		return &ParameterError{"month", fmt.Sprintf("%.80q is not %v", p.month, err)}
	}
	p.Scope.From = max(0, first.UnixNano())
	p.Scope.To = first.AddDate(0, 1, 0).UnixNano()
	return nil
}
