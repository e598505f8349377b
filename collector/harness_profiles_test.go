package collector

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/internal/estimate/billing"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// The taps that a packet passes, as bits.
const (
	atEdge = 1 << iota
	atCore
	atBoth = atEdge | atCore
)

// Each way through the network has a server, with one large flow and many small ones.
var (
	servers = map[int]string{atEdge: "192.0.2.1", atCore: "192.0.2.2", atBoth: "192.0.2.3"}
	ways    = []int{atEdge, atCore, atBoth}
)

// A server gets so many packets a second of its large flow, and of small flows from so many clients.
const largeRate, smallRate, clients = 20, 20, 600

// packetsOf lists the packets that take a way, between two times since the test began.
func packetsOf(way int, from, to time.Duration) (packets []synth.Packet) {
	const gap = time.Second / (largeRate + smallRate)
	for at := from + gap/2; at < to; at += gap {
		p := flow{"198.51.100.1", servers[way], largeRate}.packetAt(began.Add(at).UnixNano() + int64(way))
		if at/gap%2 == 0 {
			client := rng.Mix(p.Serial) % clients
			p.Key.Src = netip.AddrFrom4([4]byte{10, 0, byte(client >> 8), byte(client)}).As16()
		}
		packets = append(packets, p)
	}
	return packets
}

// truthOf counts the packets and flows of some ways.
func truthOf(from, to time.Duration, ways ...int) (packets, flows float64) {
	keys := map[packet.Key]bool{}
	for _, way := range ways {
		for _, p := range packetsOf(way, from, to) {
			keys[p.Key] = true
			packets++
		}
	}
	return packets, float64(len(keys))
}

// changingAgent has a profile of its own, and can be restarted with another.
type changingAgent struct {
	*agent
	place   int
	profile report.Profile
	since   time.Duration // it has reported all up to then
	// holds keeps its Reports back, in held.
	holds bool
	held  []bus.Parcel
}

// twoTaps is a network in which each tap has traffic of its own, and some passes both.
type twoTaps struct {
	*harness
	edge, core *changingAgent
}

func startTwoTaps(h *harness, slots int) *twoTaps {
	h.account()
	h.measuring.Profile.Slots = slots
	h.start()
	n := &twoTaps{harness: h, edge: &changingAgent{agent: h.newAgent("edge"), place: atEdge}, core: &changingAgent{agent: h.newAgent("core"), place: atCore}}
	n.edge.profile = h.measuring.Profile
	n.core.profile = h.measuring.Profile
	n.core.tap = 1
	return n
}

// runUntil moves the clock to a time since the test began.
func (n *twoTaps) runUntil(end time.Duration) {
	for time.Since(began) < end {
		n.pass(time.Second)
		for _, a := range []*changingAgent{n.edge, n.core} {
			if a.profile.EpochStart(time.Now()).Equal(time.Now()) {
				a.report()
			}
		}
	}
}

// finish stops both agents, and lets the collector catch up.
func (n *twoTaps) finish() {
	n.edge.report()
	n.core.report()
	n.pass(5 * time.Second)
}

// report sends what the agent has measured of its epoch so far.
func (a *changingAgent) report() {
	now := time.Since(began)
	if now == a.since {
		return
	}
	r := a.measurePackets(a.profile.EpochStart(began.Add(a.since)), slices.Concat(packetsOf(a.place, a.since, now), packetsOf(atBoth, a.since, now)))
	r.ID += uint64(a.since)
	tap := &r.Taps[0]
	tap.First, tap.Last = 0, 0
	tap.Since, tap.Until = began.Add(a.since).UnixMicro(), began.Add(now).UnixMicro()
	a.since = now
	a.held = append(a.held, testbed.Must(bus.Pack(r)))
	if !a.holds {
		a.deliver()
	}
}

func (a *changingAgent) deliver() {
	a.h.t.Helper()
	welcome := a.hello(a.profile)
	if welcome.Refusal != "" || welcome.Failure != "" {
		a.h.t.Fatalf("%s is told %+v", a.name, welcome)
	}
	for _, parcel := range a.held {
		testbed.Check(a.send(parcel))
	}
	a.held = nil
}

// restartWith loses no packet, so that the truth stays whole.
func (a *changingAgent) restartWith(change func(*report.Profile)) {
	a.report()
	change(&a.profile)
	usual := a.h.measuring.Profile
	a.h.measuring.Profile = a.profile
	a.meter = a.h.newAgent(a.name).meter
	a.h.measuring.Profile = usual
}

// expectUsageUntil holds each server's usage to the truth, and that of a server behind one tap to the very number if it is to be sharp.
func (n *twoTaps) expectUsageUntil(end time.Duration, sharp bool) {
	n.t.Helper()
	rows := answer[query.Usage](n.harness, "usage").Usage
	if len(rows) != len(ways) {
		n.t.Fatalf("the usage is %+v", rows)
	}
	for _, way := range ways {
		truth, _ := truthOf(0, end, way)
		got := rows[slices.IndexFunc(rows, func(r billing.Row) bool { return r.Name == servers[way] })].In.Packets
		n.expectWithin("the usage of "+servers[way], got, truth)
		if sharp && way != atBoth && got != interval.Exactly(truth) {
			n.t.Errorf("%s, which one tap sees, has the usage %+v, not %v", servers[way], got, truth)
		}
	}
}

// expectWithin lets a 95% interval miss by a little, since the tests ask hundreds of questions.
func (h *harness) expectWithin(what string, got interval.Estimate, truth float64) {
	h.t.Helper()
	slack := 0.04 * truth
	if got.Low == got.High {
		slack = 0
	}
	if truth < got.Low-slack || truth > got.High+slack || got.Value < got.Low || got.Value > got.High {
		h.t.Errorf("after %v, %s: got %+v, and the truth is %v", time.Since(began), what, got, truth)
	}
}

func hasNote(notes []string, parts ...string) bool {
	return slices.ContainsFunc(notes, func(note string) bool {
		return !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(note, part) })
	})
}

func (h *harness) expectNote(notes []string, parts ...string) {
	h.t.Helper()
	if !hasNote(notes, parts...) {
		h.t.Errorf("after %v, no note has %q:\n%s", time.Since(began), parts, strings.Join(notes, "\n"))
	}
}

func rangeName(what string, from, to time.Duration) string {
	return fmt.Sprintf("%s from %v to %v", what, from, to)
}
