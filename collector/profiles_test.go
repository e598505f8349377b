package collector

import (
	"math"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/estimate/distinct"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/store"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

const secretSeed = 987654321

// fewSlots are far fewer than an epoch has packets.
const fewSlots = 256

// profileChange is a flag that is changed at one agent, and a minute later at the other.
type profileChange struct {
	name, flag string
	apply      func(*report.Profile)
	// sharp says that packets can still be matched meanwhile.
	sharp bool
}

func skipIfShort(t *testing.T, long bool) {
	if long && testing.Short() {
		t.Skip("a few cases are enough for a quick run")
	}
}

func setEpoch(epoch time.Duration) func(*report.Profile) {
	return func(p *report.Profile) { p.Epoch = epoch }
}

func setSeed(p *report.Profile) { p.Seed = secretSeed }

var profileChanges = []profileChange{
	{name: "more slots", flag: "--slots", apply: func(p *report.Profile) { p.Slots *= 4 }, sharp: true},
	{name: "fewer slots", flag: "--slots", apply: func(p *report.Profile) { p.Slots /= 2 }, sharp: true},
	{name: "seed", flag: "--seed", apply: setSeed},
	{name: "hash", flag: "--hash", apply: func(p *report.Profile) { p.Hash = packet.CRC }},
	{name: "shorter epoch", flag: "--epoch", apply: setEpoch(5 * time.Second), sharp: true},
	{name: "longer epoch", flag: "--epoch", apply: setEpoch(15 * time.Second), sharp: true},
	{name: "odd epoch", flag: "--epoch", apply: setEpoch(7 * time.Second)},
	{name: "all at once", flag: "--seed", apply: func(p *report.Profile) {
		p.Seed = secretSeed
		p.Slots *= 2
		p.Epoch = 20 * time.Second
	}},
}

// expectTraffic holds sums and distinct counts to the truth of the time that the answers say they are of.
func (n *twoTaps) expectTraffic(from, to, end time.Duration, sharp bool) {
	n.t.Helper()
	scope := between(from, to)
	summary := answer[query.Summary](n.harness, "summary?"+scope)
	if summary.From.After(began.Add(from)) || summary.To.Before(began.Add(min(to, end))) {
		n.t.Errorf("%s is of %v to %v", rangeName("the summary", from, to), summary.From, summary.To)
	}
	from, to = summary.From.Sub(began), min(summary.To.Sub(began), end)
	check := func(what string, got interval.Estimate, truth float64) {
		n.t.Helper()
		n.expectWithin(rangeName(what, from, to), got, truth)
		if math.Abs(got.Value-truth) > 0.15*truth {
			n.t.Errorf("%s is %+v, far from %v", rangeName(what, from, to), got, truth)
		}
		if sharp && got.High-got.Low > 0.3*truth {
			n.t.Errorf("%s has the wide interval %+v", rangeName(what, from, to), got)
		}
	}
	packets, _ := truthOf(from, to, ways...)
	check("packets", summary.Packets, packets)
	check("bytes", summary.DeduplicatedBytes, packets*frameBytes)
	for _, way := range ways {
		own, _ := truthOf(from, to, way)
		check("packets to "+servers[way], answer[query.Summary](n.harness, "summary?dst="+servers[way]+"&"+scope).Packets, own)
	}

	victims := answer[distinct.Hosts](n.harness, "victims?"+scope)
	from, to = victims.From.Sub(began), min(victims.To.Sub(began), end)
	_, flows := truthOf(from, to, ways...)
	n.expectWithin(rangeName("flows", from, to), summary.Flows, flows)
	if len(victims.Hosts) != len(ways) {
		n.t.Errorf("the victims are %+v", victims.Hosts)
	}
	for _, host := range victims.Hosts {
		n.expectWithin(rangeName("peers of "+host.Addr, from, to), host.Peers, flows/float64(len(ways)))
	}
}

func (n *twoTaps) expectEveryQueryToAnswer(scope string) {
	n.t.Helper()
	for _, kind := range query.Kinds {
		question := kind.Name + "?" + scope
		if kind.Name == "flow" {
			question += "&src=198.51.100.1&dst=192.0.2.3&proto=udp&sport=40000&dport=5000"
		}
		status, body := n.get("/api/v1/" + question)
		if status != http.StatusOK || strings.Contains(body, "987654321") || strings.Contains(body, "damaged") {
			n.t.Errorf("%s has status %d: %s", question, status, body)
		}
	}
}

func TestHistoryCarriesOnWhileAgentsChangeOneAtATime(t *testing.T) {
	const firstChange, secondChange, end = 53 * time.Second, 126 * time.Second, 3 * time.Minute
	for _, change := range profileChanges {
		t.Run(change.name, func(t *testing.T) {
			skipIfShort(t, change.name != "all at once")
			simulate(t, func(t *testing.T, h *harness) {
				h.config.RetainEpochs = 4 * time.Minute
				n := startTwoTaps(h, fewSlots)
				n.runUntil(firstChange)
				before := answer[query.Summary](h, "summary?"+between(0, 30*time.Second))
				n.edge.restartWith(change.apply)
				n.runUntil(secondChange)

				agents := answer[query.Agents](h, "agents?last=30s")
				h.expectNote(agents.Notes, change.flag, `"edge"`, `"core"`)
				h.expectMetrics(map[string]float64{"profiles": 2, `tap_profile{agent="edge",input="eth0"}`: 2, `tap_profile{agent="core",input="eth0"}`: 1})
				n.expectTraffic(time.Minute, 90*time.Second, end, change.sharp)
				n.core.restartWith(change.apply)
				n.runUntil(end)
				n.finish()
				h.expectMetrics(map[string]float64{"profiles": 1})

				expectHistory := func() {
					t.Helper()
					n.expectTraffic(0, end, end, change.sharp)
					n.expectTraffic(time.Minute, 2*time.Minute, end, change.sharp)
					h.expectNote(answer[query.Top](h, "top?"+between(time.Minute, 2*time.Minute)).Notes, "give all agents the same")
					n.expectUsageUntil(end, change.name != "odd epoch")
					n.expectEveryQueryToAnswer(between(0, end))
					own, _ := truthOf(0, end, atEdge, atBoth)
					if got := answer[query.Summary](h, "summary?agent=edge").Packets; got != interval.Exactly(own) {
						t.Errorf("edge has %+v packets, not %v", got, own)
					}
					for _, tap := range answer[query.Agents](h, "agents?"+between(0, end)).Agents {
						if tap.Missing != 0 || tap.Frames != uint64(own) || tap.Profile != 2 {
							t.Errorf("after %v: %+v", time.Since(began), tap)
						}
					}
					after := answer[query.Summary](h, "summary?"+between(0, 30*time.Second))
					if after.Packets != before.Packets || after.Top[0].Packets.Value != before.Top[0].Packets.Value {
						t.Errorf("the time before the change had\n%+v\nand now has\n%+v", before, after)
					}
				}
				expectHistory()
				h.restart(20 * time.Minute)
				h.pass(10 * time.Second)
				if h.metrics()[`store_deleted_bytes_total{store="agents"}`] == 0 {
					t.Error("the Reports have not expired")
				}
				expectHistory()
			})
		})
	}
}

func TestAnEpochOfSeveralMinutesWidensTheInterval(t *testing.T) {
	skipIfShort(t, true)
	simulate(t, func(_ *testing.T, h *harness) {
		const end = 2 * time.Minute
		n := startTwoTaps(h, fewSlots)
		n.edge.restartWith(setEpoch(end))
		n.runUntil(end)
		n.finish()
		for range 2 {
			packets, _ := truthOf(0, end, ways...)
			all := answer[query.Summary](h, "summary")
			h.expectWithin("packets", all.Packets, packets)
			h.expectNote(all.Notes, "does not divide a minute")
			n.expectUsageUntil(end, false)
			h.expectWithin("shared packets", answer[query.Summary](h, "summary?dst="+servers[atBoth]).Packets, packets/3)
			h.expectWithin("the long epoch's packets", answer[query.Summary](h, "summary?dst="+servers[atEdge]+"&"+between(100*time.Second, end)).Packets, packets/3)
			h.restart(7 * time.Hour)
			h.pass(10 * time.Second)
		}
	})
}

func TestALongerEpochThatIsUnderWayIsNamed(t *testing.T) {
	simulate(t, func(_ *testing.T, h *harness) {
		n := startTwoTaps(h, fewSlots)
		n.edge.restartWith(setEpoch(30 * time.Second))
		n.runUntil(55 * time.Second)
		h.expectNote(answer[query.Top](h, "top").Notes, "under way", `"edge"`)
	})
}

func TestLateReportsOfAnotherProfileCountOnce(t *testing.T) {
	const end = time.Minute
	for _, change := range profileChanges {
		for _, delay := range []time.Duration{10 * time.Second, 2 * time.Hour} {
			t.Run(change.name+" after "+delay.String(), func(t *testing.T) {
				skipIfShort(t, change.name != "longer epoch" || delay < time.Hour)
				simulate(t, func(_ *testing.T, h *harness) {
					n := startTwoTaps(h, fewSlots)
					n.edge.restartWith(change.apply)
					n.edge.holds = true
					n.runUntil(end)
					n.finish()
					h.restart(delay)
					h.pass(5 * time.Second)
					n.edge.deliver()
					for range 2 { // before the records are stored again, and after
						for _, way := range ways {
							packets, _ := truthOf(0, end, way)
							h.expectWithin("packets to "+servers[way], answer[query.Summary](h, "summary?dst="+servers[way]).Packets, packets)
						}
						packets, flows := truthOf(0, end, ways...)
						all := answer[query.Summary](h, "summary")
						h.expectWithin("packets", all.Packets, packets)
						h.expectWithin("flows", all.Flows, flows)
						n.expectUsageUntil(end, false)
						h.pass(10 * time.Second)
					}
				})
			})
		}
	}
}

func TestAnswersFromOneSeedSaySo(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		const end = 70 * time.Second
		n := startTwoTaps(h, fewSlots)
		n.runUntil(20 * time.Second)
		n.edge.restartWith(setSeed)
		n.runUntil(30 * time.Second)
		n.edge.restartWith(func(p *report.Profile) { p.Seed = 0 })
		n.runUntil(end)
		n.finish()

		paths := answer[query.Paths](h, "paths")
		if len(paths.Hops) == 0 {
			t.Error("there is no hop")
		}
		for _, hop := range paths.Hops {
			if hop.Loss.Low > 0 {
				t.Errorf("the time on another seed is taken for loss: %+v", hop)
			}
		}
		for _, notes := range [][]string{paths.Notes, answer[distinct.Sizes](h, "sizes").Notes, answer[distinct.Entropy](h, "entropy").Notes} {
			h.expectNote(notes, "do not merge", `only of "core", "edge"`)
		}
		packets, _ := truthOf(0, end, ways...)
		for _, source := range []string{"aroma", "sampler"} {
			h.expectWithin("packets from "+source, answer[query.Summary](h, "summary?source="+source).Packets, packets)
		}
		h.expectWithin("packets at edge", answer[query.Summary](h, "summary?filter=tap+edge").Packets, packets*2/3)
	})
}

func TestACaptureReplayedWithAnotherProfileCountsOnce(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		n := startTwoTaps(h, fewSlots)
		const end = 30 * time.Second
		replay := func() {
			a := n.edge
			a.deliver()
			for start := time.Duration(0); start < end; start += a.profile.Epoch {
				r := a.measurePackets(began.Add(start), packetsOf(atEdge, start, min(end, start+a.profile.Epoch)))
				r.ID = r.ContentID()
				a.replay(r)
			}
		}
		replay()
		packets, _ := truthOf(0, end, atEdge)
		for _, change := range profileChanges {
			if change.name == "odd epoch" { // it reaches across a minute, and so has an interval
				continue
			}
			n.edge.restartWith(change.apply)
			replay()
			if got := answer[query.Summary](h, "summary").Packets; got != interval.Exactly(packets) {
				t.Errorf("with %s there are %+v packets, not %v", change.name, got, packets)
			}
		}
	})
}

func TestAnAttackIsOneEventAcrossAChange(t *testing.T) {
	for _, change := range profileChanges {
		t.Run(change.name, func(t *testing.T) {
			skipIfShort(t, change.name != "all at once")
			simulate(t, func(t *testing.T, h *harness) {
				const perSecond = largeRate + smallRate
				h.config.Detection = Detection{Protect: []string{"192.0.2.0/24"}, MaxPPS: perSecond / 2}
				h.recordActions()
				n := startTwoTaps(h, 4096)
				n.edge.restartWith(change.apply)
				n.runUntil(44 * time.Second)
				n.core.restartWith(change.apply)
				n.runUntil(90 * time.Second)
				calls := h.actions()
				if len(calls) != len(ways) {
					t.Fatalf("the calls are %+v", calls)
				}
				for _, event := range answer[query.Events](h, "events").Events {
					if event.State != detect.Ongoing || event.PacketsPerSecond.Value > 1.5*perSecond || time.Since(event.Last) > 30*time.Second {
						t.Errorf("an event is %+v", event)
					}
				}
			})
		})
	}
}

func TestTheKeyIsFixedAndProfilesAreBounded(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.config.Retain = 10 * day
		h.start()
		a, profile := h.newAgent("edge"), h.measuring.Profile
		for seed := range uint64(store.MaxProfiles) {
			profile.Seed = seed
			if welcome := a.hello(profile); welcome.Refusal+welcome.Failure != "" {
				t.Fatalf("seed %d is told %+v", seed, welcome)
			}
		}
		another, otherKey := profile, profile
		another.Seed = secretSeed
		otherKey.Key = packet.Pair
		for range 2 {
			expectRefusal(t, a.hello(otherKey), "key is pair")
			expectRefusal(t, a.hello(another), "history of 32 profiles")
			h.restart(5 * day)
		}
		h.restart(2 * day)
		if welcome := a.hello(another); welcome.Refusal+welcome.Failure != "" {
			t.Errorf("once the others have expired, a profile is told %+v", welcome)
		}
		expectRefusal(t, a.hello(otherKey), "key is pair")
	})
}
