package query

import (
	"errors"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/service/spelling"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

// ruleParameters are those of the query thresholds, and of rules that the query events is to try.
var ruleParameters = []Parameter{
	{Name: "protect", Usage: "try a rule for each host of these `prefixes` on stored history; nothing is done or stored", Repeats: true, set: func(p *parsing, s string) error {
		return addPrefixText(&p.Trial.Protect, s)
	}},
	{Name: "max-pps", Usage: "the `number` of packets a second that such a host may receive", set: func(p *parsing, s string) (err error) {
		p.Trial.MaxPPS, err = spelling.PerSecond(s, "pps")
		return err
	}},
	{Name: "max-bps", Usage: "the `number` of bits a second that it may receive", set: func(p *parsing, s string) (err error) {
		p.Trial.MaxBPS, err = spelling.PerSecond(s, "bps")
		return err
	}},
	{Name: "rule", Usage: "try a fuller `rule`, such as '{protect: 192.0.2.0/24, per: prefix, max-pps: 1M}'", Repeats: true, set: func(p *parsing, s string) error {
		p.Trial.Rules = append(p.Trial.Rules, s)
		return nil
	}},
	{Name: "event-hold", Usage: "the `duration` for which traffic must stay low for a tried event to end", set: func(p *parsing, s string) (err error) {
		p.Trial.Hold, err = spelling.Duration(s)
		if err != nil || p.Trial.Hold <= 0 {
			return errors.New("a duration such as 10s or 5min")
		}
		return nil
	}},
	{Name: "ignore", Usage: "exempt these addresses or `prefixes` (default: the collector's --ignore)", Repeats: true, set: func(p *parsing, s string) error {
		return addPrefixText(&p.Trial.Ignore, s)
	}},
	{Name: "direction", Usage: "suggest limits for `inbound` or outbound traffic", set: func(p *parsing, s string) error {
		return setChoice(&p.Direction, s, detect.Inbound, detect.Outbound)
	}},
	{Name: "per", Usage: "suggest limits for each `host`, or for each prefix as a whole", set: func(p *parsing, s string) error {
		return setChoice(&p.Per, s, "host", "prefix")
	}},
	{Name: "with-attacks", Usage: "take known attacks for ordinary traffic", IsSwitch: true, set: func(p *parsing, s string) (err error) {
		p.WithAttacks, err = spelling.Switch(s)
		return err
	}},
}

func addPrefixText(to *[]string, text string) error {
	*to = append(*to, text)
	if len(*to) > maxItems {
		return errLongList
	}
	return addPrefixes(new(traffic.Networks), text)
}
