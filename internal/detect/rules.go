// Package detect finds attacks in sampled traffic, says what they are, and keeps one event for each.
// It does no I/O: agents, collectors and analyze feed it, and package act does what the user has asked for.
package detect

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/query/filter"
	"github.com/sketchtap/sketchtap/internal/service/spelling"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
)

// MaxRules is as many as a sample has bits for.
const MaxRules = 64

// DefaultHold is how long traffic must stay low for an event to end.
const DefaultHold = 10 * time.Second

// The directions, as the protected addresses see them.
const (
	Inbound  = "inbound"
	Outbound = "outbound"
)

// Config is what to look for. The zero value looks for nothing.
type Config struct {
	// These make one rule, for what each host receives.
	Protect                  []string
	MaxPPS, MaxBPS, MaxPeers int64
	// Rules are fuller ones, each a YAML mapping.
	Rules []string
	Hold  time.Duration // zero means the default
	// Ignore has the addresses and prefixes that no rule applies to.
	Ignore []string
}

// Rules is a checked Config.
type Rules struct {
	list []rule
	hold time.Duration
}

type rule struct {
	name                string
	named               bool           // or else its name is its position
	prefixes            []netip.Prefix // in order, and none within another
	exempt              Exempt
	outbound, perPrefix bool
	filter              traffic.Filter
	filterText          string
	pps, bps, peers     float64 // 0 where there is no limit
}

// IsSet reports whether there is anything to look for.
func (c Config) IsSet() bool { return len(c.Protect)+len(c.Rules) > 0 }

// Protected are the prefixes of Protect, or none if it has a mistake.
func (c Config) Protected() []netip.Prefix {
	var r rule
	if r.protect(c.Protect) != nil {
		return nil
	}
	return r.prefixes
}

// Compile names the first mistake. It returns nil for a Config that is not set.
func (c Config) Compile(directory traffic.Directory) (*Rules, error) {
	exempt, err := c.Exempt()
	if err != nil {
		return nil, err
	}
	rules := &Rules{hold: cmp.Or(c.Hold, DefaultHold)}
	switch limited := c.MaxPPS != 0 || c.MaxBPS != 0 || c.MaxPeers != 0; {
	case min(c.MaxPPS, c.MaxBPS, c.MaxPeers) < 0 || c.Hold < 0:
		return nil, errors.New("--max-pps, --max-bps, --max-peers and --event-hold cannot be negative")
	case limited && len(c.Protect) == 0:
		return nil, errors.New("a threshold needs --protect, with the addresses that it is for")
	case !limited && len(c.Protect) > 0:
		return nil, errors.New("--protect needs a threshold, such as --max-pps 20k or --max-bps 1G")
	case !c.IsSet():
		return nil, nil
	case limited:
		r := rule{name: "protect", named: true, exempt: exempt, pps: float64(c.MaxPPS), bps: float64(c.MaxBPS), peers: float64(c.MaxPeers)}
		if err := r.protect(c.Protect); err != nil {
			return nil, fmt.Errorf("--protect: %w", err)
		}
		rules.list = append(rules.list, r)
	}
	directory.Protected = c.Protected()
	directory = directory.Indexed()
	for i, text := range c.Rules {
		r := rule{name: fmt.Sprint("rule ", i+1), exempt: exempt, filter: traffic.Filter{Directory: directory}}
		if err := r.parse(text); err != nil {
			return nil, fmt.Errorf("rule %d: %w", i+1, err)
		}
		rules.list = append(rules.list, r)
	}
	if len(rules.list) > MaxRules {
		return nil, fmt.Errorf("there may be %d rules at the most; one can protect many prefixes", MaxRules)
	}
	return rules, nil
}

func (r *rule) protect(texts []string) error {
	for _, item := range spelling.Items(strings.Join(texts, " ")) {
		prefix, err := spelling.Prefix(item)
		if err != nil {
			return fmt.Errorf("%.60q is not %w", item, err)
		}
		r.prefixes = append(r.prefixes, prefix)
	}
	if len(r.prefixes) == 0 {
		return errors.New("it names no address")
	}
	slices.SortFunc(r.prefixes, func(a, b netip.Prefix) int { return cmp.Or(a.Addr().Compare(b.Addr()), a.Bits()-b.Bits()) })
	outermost := r.prefixes[:1]
	for _, prefix := range r.prefixes[1:] {
		if !outermost[len(outermost)-1].Overlaps(prefix) {
			outermost = append(outermost, prefix)
		}
	}
	r.prefixes = outermost
	return nil
}

func (r *rule) setFilter(text string) error {
	expression, mistake := filter.Parse(text)
	if mistake != nil {
		return mistake
	}
	r.filter.Expression, r.filterText = expression, strings.TrimSpace(text)
	if problem := r.filter.Check(); problem != "" {
		return errors.New(problem)
	}
	return nil
}

// listedPrefixOf reports false for an address that is in none of the rule's prefixes.
func (r *rule) listedPrefixOf(addr *packet.Addr) (netip.Prefix, bool) {
	ip := addr.IP()
	i, found := slices.BinarySearchFunc(r.prefixes, ip, func(p netip.Prefix, ip netip.Addr) int { return p.Addr().Compare(ip) })
	if !found {
		i = max(0, i-1)
	}
	return r.prefixes[i], r.prefixes[i].Contains(ip)
}

// ownEnd is the end of a packet that may be protected.
func (r *rule) ownEnd(key *packet.Key) *packet.Addr {
	if r.outbound {
		return &key.Src
	}
	return &key.Dst
}

// load is an amount in seconds of traffic at the threshold, by packets and by bits.
func (r *rule) load(packets, bytes float64) (ofPackets, ofBits float64) {
	if r.pps > 0 {
		ofPackets = packets / r.pps
	}
	if r.bps > 0 {
		ofBits = 8 * bytes / r.bps
	}
	return ofPackets, ofBits
}

// SamplingRate is the sparsest at which traffic at any threshold is measured to within about 2% in a second.
func (rules *Rules) SamplingRate() int {
	const samples, fullFrame, sparsest = 4000, 8 * 1514, 1000
	rate := float64(sparsest)
	for _, r := range rules.list {
		for _, packets := range []float64{r.pps, r.bps / fullFrame} {
			if packets > 0 {
				rate = min(rate, packets/samples)
			}
		}
	}
	return max(1, int(rate))
}

// OnlyForCollectors names a rule that a tap cannot apply at all, or is empty.
func (rules *Rules) OnlyForCollectors() string {
	for _, r := range rules.list {
		if r.pps+r.bps == 0 {
			return strconv.Quote(r.name)
		}
	}
	return ""
}

// CountPeers reports whether any rule does.
func (rules *Rules) CountPeers() bool {
	return slices.ContainsFunc(rules.list, func(r rule) bool { return r.peers > 0 })
}
