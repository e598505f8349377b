package eval

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math"
	"math/bits"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

const (
	customerCount       = 4096
	usualRate, lineRate = 100_000, 10_000_000 // packets a second
)

var customerRates = []int{100, 1000}

// class is those from one rank to another, by their true packets.
type class struct{ first, last int }

var (
	customerClasses = []class{{1, 9}, {10, 40}, {100, 300}, {1000, customerCount}}
	flowClasses     = []class{{1, 9}, {10, 40}, {100, 300}}
)

// scenario is some traffic, and what is asked of it.
type scenario struct {
	name, title string
	traffic     synth.Options
	ofFlows     bool // or else of destinations
	alsoWeek    bool
}

func (l *lab) scenarios() []scenario {
	at := func(packets, perSecond, taps, customers int) synth.Options {
		traffic := synth.Defaults()
		traffic.Seed, traffic.Packets, traffic.Taps, traffic.Customers = l.seeded(0), packets, taps, customers
		traffic.Duration = time.Duration(packets) * time.Second / time.Duration(perSecond)
		return traffic
	}
	return []scenario{
		{"one-tap", "Customers at one tap", at(l.packets, usualRate, 1, customerCount), false, true},
		{"three-taps", "Customers at three taps that overlap", at(l.packets, usualRate, 3, customerCount), false, false},
		{"10-mpps", "Customers at 10 Mpps", at(l.packets, lineRate, 1, customerCount), false, false},
		{"flows", "Large flows in heavy-tailed traffic", at(min(l.packets, FullPackets), usualRate, 1, 0), true, false},
	}
}

func measureCustomers(l *lab) {
	if l.packets == 0 {
		l.note("Skipped: it makes its own traffic, and does not take a capture.")
		return
	}
	l.note("The traffic is generated: short TCP flows to %d customers, the nth with a share of 1/n, at 100,000 packets a second. "+
		"The answers are those of the query top over all of it. Ideal sFlow samples each packet once, however many taps see it, and "+
		"keeps every sample; its line is the error that it has on average. Each point of ours is one run, at the first rank of its class.", customerCount)
	scenarios := l.scenarios()
	for i, s := range scenarios {
		run, err := l.replay(s)
		if l.failed(err) {
			return
		}
		scores, ranked := l.scoreboard(s.name, s.title), run.ranked()
		for r, rate := range customerRates {
			set, err := run.archives[r].Set(0, math.MaxInt64, record.Want{})
			if l.failed(err) {
				return
			}
			estimates, err := s.estimates(set)
			if l.failed(err) {
				return
			}
			scores.add(s, rate, ranked, estimates, 1)
		}
		if s.alsoWeek && l.failed(l.scoreWeek(s, run, ranked)) {
			return
		}
		l.progress(float64(i+1) / float64(len(scenarios)))
	}
}

func (l *lab) scoreWeek(s scenario, run *replayed, ranked []*sent) error {
	scores := l.scoreboard("week", "Customers over a simulated week, thinned as the store does")
	for r, rate := range customerRates {
		estimates, repeats, err := l.simulateWeek(s, run.ladders[r], ranked)
		if err != nil {
			return err
		}
		scores.add(s, rate, ranked, estimates, repeats)
		if r == 0 {
			l.note("The week is the records of one tap, thinned into spans of five minutes, repeated %.0f times and thinned on into hours. "+
				"Its error is that of the later thinning, plus the measured error over the root of the repeats.", repeats)
		}
	}
	return nil
}

// sent is the truth about a customer or a flow.
type sent struct {
	key            packet.Key
	packets, bytes float64
	squaredBytes   float64 // of each frame
	shares         float64 // the sum over its packets of 1 / the taps that saw each
}

func (s scenario) subject(p *synth.Packet) (id uint64, key packet.Key) {
	if s.ofFlows {
		return p.FlowID, p.Key
	}
	return uint64(p.Key.Dst[14])<<8 | uint64(p.Key.Dst[15]), packet.Key{Dst: p.Key.Dst}
}

func (t *sent) add(p *synth.Packet) {
	length := float64(p.FrameLength())
	t.packets++
	t.bytes += length
	t.squaredBytes += length * length
	t.shares += 1 / float64(bits.OnesCount64(p.Taps))
}

func (r *replayed) ranked() []*sent {
	return slices.SortedFunc(maps.Values(r.truths), func(a, b *sent) int {
		return cmp.Or(cmp.Compare(b.packets, a.packets), a.key.Compare(b.key))
	})
}

// estimated is an answer's packets and bytes.
type estimated [2]float64

// estimates asks the query top.
func (s scenario) estimates(set *record.Set) (map[packet.Key]estimated, error) {
	kind, _ := query.Lookup("top")
	request, err := kind.Parse(nil, time.Time{})
	if err != nil {
		return nil, err
	}
	request.Top = 4 * customerCount
	if !s.ofFlows {
		request.Group = "dst"
	}
	backend := answers{view: reconcile.NewView(report.New(report.DefaultProfile())), records: set} // sums need no merged samples
	answer, err := kind.Run(context.Background(), query.Backends{Agents: backend}, request)
	top, _ := answer.(query.Top)
	estimates := map[packet.Key]estimated{}
	for _, row := range top.Top {
		estimates[row.Key()] = estimated{row.Packets.Value, row.Bytes.Value}
	}
	return estimates, err
}

// scoreboard is the figures of one scenario.
type scoreboard struct{ errors, ratios *figure }

func (l *lab) scoreboard(name, title string) scoreboard {
	ranks := axis{"Class (its first rank)", true}
	return scoreboard{
		l.figure(name, title, ranks, axis{"RMS relative error of packets (%)", true}),
		l.figure(name+"-ratio", title+", against ideal sFlow", ranks, axis{"RMS error ÷ ideal sFlow's (ratio)", false}),
	}
}

// add sets the estimates against sFlow's over so many repeats of the traffic.
func (b scoreboard) add(s scenario, rate int, ranked []*sent, estimates map[packet.Key]estimated, repeats float64) {
	classes, at := customerClasses, fmt.Sprint(", 1 in ", rate)
	if s.ofFlows {
		classes = flowClasses
	}
	for _, c := range classes {
		members := ranked[min(c.first-1, len(ranked)):min(c.last, len(ranked))]
		rms := func(square func(t *sent) float64) float64 {
			squares := 0.0
			for _, t := range members {
				squares += square(t)
			}
			return math.Sqrt(squares / float64(len(members)))
		}
		others := float64(rate-1) / repeats
		ours := rms(func(t *sent) float64 { return squared(estimates[t.key][0]/t.packets - 1) })
		ourBytes := rms(func(t *sent) float64 { return squared(estimates[t.key][1]/t.bytes - 1) })
		sflow := rms(func(t *sent) float64 { return others / t.packets })
		sflowBytes := rms(func(t *sent) float64 { return others * t.squaredBytes / squared(t.bytes) })

		x := float64(c.first)
		b.errors.add("sketchtap"+at, x, 100*ours)
		b.errors.add("ideal sFlow"+at, x, 100*sflow)
		if s.traffic.Taps > 1 {
			b.errors.add("sFlow at every tap, with known paths"+at, x, 100*rms(func(t *sent) float64 { return others * t.shares / squared(t.packets) }))
		}
		b.ratios.add("packets"+at, x, ours/sflow)
		b.ratios.add("bytes"+at, x, ourBytes/sflowBytes)
	}
}

func squared(x float64) float64 { return x * x }
