package detect_test

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket/pcapgo"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/detect/flowspec"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/test/testbed"
)

var floodSeed = flag.Uint64("flood-seed", 1, "draws other packets for the floods")

// routerRule is a rule of an event's match as another program would read it from the JSON.
type routerRule struct {
	Destination, Source netip.Prefix
	Protocol            routerRanges
	DestinationPort     routerRanges `json:"destination_port"`
	SourcePort          routerRanges `json:"source_port"`
	PacketLength        routerRanges `json:"packet_length"`
	Flags               struct {
		Set, Clear []string
	} `json:"tcp_flags"`
	Fragment bool
}

type routerRanges []struct{ From, To int }

func (list routerRanges) allow(number int) bool {
	return len(list) == 0 || slices.ContainsFunc(list, func(r struct{ From, To int }) bool { return r.From <= number && number <= r.To })
}

func (r *routerRule) picks(c *testbed.Components) bool {
	within := func(prefix netip.Prefix, bytes []byte) bool {
		addr, _ := netip.AddrFromSlice(bytes)
		return !prefix.IsValid() || prefix.Contains(addr)
	}
	for bit, name := range []string{"fin", "syn", "rst", "psh", "ack", "urg"} {
		wanted, refused := slices.Contains(r.Flags.Set, name), slices.Contains(r.Flags.Clear, name)
		if (wanted || refused) && (c.Flags < 0 || c.Flags>>bit&1 == 1 != wanted) {
			return false
		}
	}
	return within(r.Destination, c.Destination) && within(r.Source, c.Source) && r.Protocol.allow(c.Protocol) && r.PacketLength.allow(c.Length) &&
		r.SourcePort.allow(c.SourcePort) && r.DestinationPort.allow(c.DestinationPort) && (!r.Fragment || c.IsFirstFragment || c.IsLaterFragment)
}

// dropped gives the frames that a router with the event's match would drop.
func dropped(e detect.Event, frames []timed) (picked []timed) {
	var read struct{ Match []routerRule }
	testbed.Check(json.Unmarshal(testbed.Must(json.Marshal(e)), &read))
	for _, one := range frames {
		c := testbed.ComponentsOf(one.frame)
		if slices.ContainsFunc(read.Match, func(r routerRule) bool { return r.picks(&c) }) {
			picked = append(picked, one)
		}
	}
	return picked
}

// expectFit holds the event's match and shares to the packets. It reports how many of its two intervals miss the truth.
func expectFit(t *testing.T, who string, e detect.Event, flood testbed.Flood, attack, usual []timed) (misses int) {
	t.Helper()
	ofAttack := float64(len(dropped(e, attack))) / float64(len(attack))
	ofUsual := float64(len(dropped(e, usual))) / float64(max(1, len(usual)))
	t.Logf("%s: %s takes %.3f %v and %.3f %v: %s", who, e.Kind, ofAttack, e.AttackShare, ofUsual, e.UsualShare, e.Filter)
	least := 0.9
	if flood.Varied && e.State == detect.Started {
		least = 0.8
	}
	if ofAttack < least || ofUsual >= 0.05 && !flood.Inseparable {
		t.Errorf("%s: the filter takes %.3f of the attack and %.3f of the usual traffic", who, ofAttack, ofUsual)
	}
	if (e.UsualShare == nil) != (len(usual) == 0) || e.AttackShare == nil {
		t.Fatalf("%s: with %d usual packets, the shares are %v and %v", who, len(usual), e.AttackShare, e.UsualShare)
	}
	for share, truth := range map[*interval.Estimate]float64{e.AttackShare: ofAttack, e.UsualShare: ofUsual} {
		if share == nil || share.Low <= truth && truth <= share.High {
			continue
		}
		misses++
		if truth < share.Low-0.03 || truth > share.High+0.03 {
			t.Errorf("%s: a share of %.3f is given as %+v", who, truth, *share)
		}
	}
	return misses
}

// expectTcpdumpAgrees compares frame by frame.
func expectTcpdumpAgrees(t *testing.T, e detect.Event, filter, file string, frames []timed) {
	t.Helper()
	var want []int64
	for _, one := range dropped(e, frames) {
		want = append(want, midnight.Add(one.at).UnixMicro())
	}
	slices.Sort(want)
	got := testbed.Tcpdump(t, testbed.Must(os.ReadFile(file)), filter)
	if !slices.Equal(got, want) {
		t.Errorf("the match picks %d frames, and tcpdump %d with: %s", len(want), len(got), filter)
	}
}

func floodAndUsual(flood testbed.Flood, r *rand.Rand, tags int) (attack, usual []timed) {
	const begins, ends = 5900 * time.Millisecond, 8 * time.Second
	if flood.Usual != nil {
		usual = spread(0, ends, 150, r, func() []byte { return testbed.Tagged(flood.Usual(), tags) })
	}
	return spread(begins, ends, 1000, r, func() []byte { return testbed.Tagged(flood.Frame(), tags) }), usual
}

// eachFlood takes each in both families, or under -short every fourth in each.
func eachFlood(t *testing.T, test func(t *testing.T, a *testbed.Attacker, flood testbed.Flood, number int)) {
	for family, name := range []string{"IPv4", "IPv6"} {
		a := testbed.NewAttacker(rand.New(rand.NewPCG(27, *floodSeed)), family == 1)
		for i, flood := range a.Floods() {
			if !testing.Short() || i%4 == 3*family {
				t.Run(name+" "+flood.Name, func(t *testing.T) { test(t, a, flood, i+family) })
			}
		}
	}
}

func TestFiltersAreFitToDeploy(t *testing.T) {
	t.Parallel()
	misses, tried := 0, 0
	eachFlood(t, func(t *testing.T, a *testbed.Attacker, flood testbed.Flood, number int) {
		tags := number % 3
		attack, usual := floodAndUsual(flood, a.Rand, tags)
		file := save(t, attack, usual)
		events, starts := try(t, detect.Config{Protect: []string{a.Network.String()}, MaxPPS: 300}, file)
		if len(events) != 1 || len(starts) != 1 || events[0].Kind != flood.Kind {
			t.Fatalf("%+v", events)
		}
		misses += expectFit(t, "at the start", starts[0], flood, attack, usual) + expectFit(t, "at the end", events[0], flood, attack, usual)
		tried += 4
		e, frames := events[0], slices.Concat(attack, usual)
		expectTcpdumpAgrees(t, e, e.Tcpdump, file, frames)
		if tags == 0 {
			expectTcpdumpAgrees(t, e, e.Filter, file, frames)
		}
		if !testing.Short() {
			got, want := share(t, file)(e.Filter), float64(len(dropped(e, frames)))/float64(len(frames))
			if got < want-0.01 || got > want+0.01 { // its lengths allow for tags
				t.Errorf("the match picks %.3f of the frames, and a query with the filter %.3f", want, got)
			}
		}
	})
	if misses > tried/20 {
		t.Errorf("%d of %d intervals miss the truth", misses, tried)
	}
}

func readCase(t *testing.T, name string) (frames []timed) {
	zipped := testbed.Must(os.ReadFile(testbed.Shared(t, "cases/floods/"+name+".pcap.gz")))
	reader := testbed.Must(pcapgo.NewReader(testbed.Must(gzip.NewReader(bytes.NewReader(zipped)))))
	for {
		frame, info, err := reader.ReadPacketData()
		if errors.Is(err, io.EOF) {
			return frames
		}
		testbed.Check(err)
		frames = append(frames, timed{info.Timestamp.Sub(midnight), append(frame, make([]byte, info.Length-len(frame))...)})
	}
}

func TestTheRetoldFloodsGetTheirFilters(t *testing.T) {
	t.Parallel()
	notToWeb := func(c testbed.Components) bool { return c.DestinationPort != 443 }
	for _, c := range []struct {
		name, kind, words string
		isAttack          func(testbed.Components) bool
	}{
		{"unlisted-reflectors", "UDP reflection", "udp and (src port 37810 or src port 47808)", func(c testbed.Components) bool { return c.SourcePort == 47808 || c.SourcePort == 37810 }},
		{"random-protocols", "IP flood", "not tcp", notToWeb},
		{"many-reflectors", "UDP reflection", "src port 19 or", notToWeb},
		{"no-history", "SYN-ACK reflection", "tcp-rst", notToWeb},
		{"port-zero", "UDP flood", "src port 0 and dst port 0", notToWeb},
	} {
		frames := readCase(t, c.name)
		var attack, usual []timed
		for _, one := range frames {
			if c.isAttack(testbed.ComponentsOf(one.frame)) {
				attack = append(attack, one)
			} else {
				usual = append(usual, one)
			}
		}
		file := save(t, frames)
		events, starts := try(t, detect.Config{Protect: []string{"192.0.2.0/24"}, MaxPPS: 300}, file)
		if len(events) != 1 || len(starts) != 1 {
			t.Fatalf("%s gives %+v", c.name, events)
		}
		for _, e := range []detect.Event{starts[0], events[0]} {
			expectFit(t, c.name, e, testbed.Flood{}, attack, usual)
			if e.Kind != c.kind || !strings.Contains(e.Filter, c.words) {
				t.Errorf("%s is %s, with %s", c.name, e.Kind, e.Filter)
			}
		}
		expectTcpdumpAgrees(t, events[0], events[0].Filter, file, frames)
	}
}

func floodNamed(a *testbed.Attacker, name string) testbed.Flood {
	floods := a.Floods()
	return floods[slices.IndexFunc(floods, func(f testbed.Flood) bool { return f.Name == name })]
}

func TestAFirstWaveIsNotTakenForTheUsualTraffic(t *testing.T) {
	t.Parallel()
	a := testbed.NewAttacker(rand.New(rand.NewPCG(27, 2)), false)
	flood := floodNamed(a, "unlisted reflectors at the service's port")
	usual := spread(0, 20*time.Second, 100, a.Rand, flood.Usual)
	attack := slices.Concat(spread(4*time.Second, 6*time.Second, 1000, a.Rand, flood.Frame), spread(18*time.Second, 20*time.Second, 1000, a.Rand, flood.Frame))
	events, _ := try(t, detect.Config{Protect: []string{a.Network.String()}, MaxPPS: 300, Hold: 2 * time.Second}, save(t, attack, usual))
	if len(events) == 0 || events[0].Last.Before(midnight.Add(19*time.Second)) {
		t.Fatalf("%+v", events)
	}
	for _, e := range events {
		expectFit(t, e.Start.String(), e, flood, attack, usual)
	}
}

func TestTheUsualShareIncludesWhatTheRuleDoesNotCount(t *testing.T) {
	t.Parallel()
	a := testbed.NewAttacker(rand.New(rand.NewPCG(27, 3)), true)
	flood := floodNamed(a, "a crowd like clients")
	attack, _ := floodAndUsual(flood, a.Rand, 1)
	_, usual := floodAndUsual(flood, a.Rand, 0)
	// FlowSpec cannot ask for the VLAN, which alone tells these two apart.
	events, _ := try(t, detect.Config{Rules: []string{fmt.Sprintf("protect: '%v', filter: vlan 7, max-pps: 300", a.Network)}}, save(t, attack, usual))
	if len(events) != 1 || expectFit(t, "", events[0], flood, attack, usual) > 0 || events[0].UsualShare.Value < 0.9 {
		t.Errorf("%+v", events)
	}
}

func TestWithNoHistoryOrdinaryTrafficIsSparedAndItsShareUnknown(t *testing.T) {
	t.Parallel()
	a := testbed.NewAttacker(rand.New(rand.NewPCG(27, 4)), false)
	attack := spread(0, 2*time.Second, 1000, a.Rand, floodNamed(a, "thirty unlisted reflectors").Frame)
	beside := spread(0, 2*time.Second, 200, a.Rand, a.Ordinary)
	events, _ := try(t, detect.Config{Protect: []string{a.Network.String()}, MaxPPS: 300}, save(t, attack, beside))
	if len(events) != 1 || events[0].UsualShare != nil || len(dropped(events[0], attack)) < len(attack)*9/10 || len(dropped(events[0], beside)) > len(beside)/20 {
		t.Errorf("%+v", events)
	}
}

func TestATapBehindTheFilterShowsWhatGetsThrough(t *testing.T) {
	t.Parallel()
	a := testbed.NewAttacker(rand.New(rand.NewPCG(27, 5)), false)
	const deployed, ends = 4 * time.Second, 9500 * time.Millisecond
	usual := spread(0, 12*time.Second, 100, a.Rand, a.Ordinary)
	attack := spread(2*time.Second, ends, 800, a.Rand, a.Attacks()[1].Frame)
	passed := slices.DeleteFunc(slices.Clone(attack), func(one timed) bool { return one.at > deployed && a.IntN(4) > 0 })
	events, _ := try(t, detect.Config{Protect: []string{a.Network.String()}, MaxPPS: 500}, save(t, usual, attack), save(t, usual, passed))
	if len(events) != 1 || len(events[0].Arriving) != 2 {
		t.Fatalf("%+v", events)
	}
	holds := func(e interval.Estimate, truth float64) bool {
		return e.Low <= truth && truth <= e.High && e.High-e.Low < 160
	}
	before, behind := events[0].Arriving[0], events[0].Arriving[1]
	if !holds(before.PacketsPerSecond, 900) || !holds(before.Matching, 800) || !holds(behind.PacketsPerSecond, 300) || !holds(behind.Matching, 200) {
		t.Errorf("%+v", events[0].Arriving)
	}
}

func TestAFindingCannotFilterOthersThanItsVictim(t *testing.T) {
	for match, cause := range map[string]string{
		`{"destination":"192.0.2.80/32"}`: "",
		`{"destination":"192.0.2.0/24"}`:  "beyond its victim",
		`{"destination":"192.0.2.80/32","source_port":[` + strings.Repeat(`{"from":1,"to":2},`, 40) + `{}]}`: "too many",
		`{"source":"192.0.2.80/32"}`:                                          "beyond its victim",
		`{"destination":"192.0.2.80/32","source":"::/0"}`:                     "mixes",
		`{"destination":"192.0.2.80/32","protocol":[{"from":0,"to":256}]}`:    "impossible",
		`{"destination":"192.0.2.80/32","tcp_flags":{"set":["then accept"]}}`: "not a TCP flag",
	} {
		_, err := detect.UnmarshalFinding([]byte(`{"id":"0123456789abcdef","victim":"192.0.2.80","direction":"inbound","start":"2026-01-01T00:00:00Z","match":[` + match + `]}`))
		if (err == nil) != (cause == "") || err != nil && !strings.Contains(err.Error(), cause) {
			t.Errorf("%s gives %v", match, err)
		}
	}
}

func TestAJoinedEventHasAMatchWithinItsVictim(t *testing.T) {
	finding := func(victim string) *detect.Finding {
		match := flowspec.Match{{Destination: netip.MustParsePrefix(victim)}}
		return &detect.Finding{Event: detect.Event{Victim: victim, Direction: detect.Inbound, Match: match}}
	}
	wide, narrow := finding("192.0.2.0/24"), finding("192.0.2.0/25")
	e := wide.Event
	e.Victim = narrow.Victim
	e.JoinFilters([]*detect.Finding{wide, narrow})
	if len(e.Match) != 1 || e.Match[0].Destination.String() != narrow.Victim {
		t.Errorf("%+v", e)
	}
}
