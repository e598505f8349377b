package detect_test

import (
	"encoding/binary"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/detect/event"
	"github.com/sketchtap/sketchtap/internal/protocol/intake"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/test/testbed"
)

var wholeDay = flag.Bool("thorough", false, "simulate a day with the densest sample too, and try the smallest captures")

var victim = packet.Addr(netip.MustParseAddr("10.1.0.80").As16())

// stream gives a tap's detector samples that come at random.
type stream struct {
	*detect.Tap
	*rand.Rand
	now     time.Duration
	changes []detect.Event
	told    []time.Duration
}

func newStream(config detect.Config) *stream {
	s := &stream{Rand: rand.New(rand.NewPCG(19, 3))}
	book := event.NewBook(func(e detect.Event) { s.changes, s.told = append(s.changes, e), append(s.told, s.now) })
	config.Protect = []string{"10.1.0.0/16"}
	s.Tap = detect.NewTap(compile(config), "tap", detect.Options{Name: "tap", Replay: true, Found: func(f detect.Finding) { book.Add(f, midnight) }})
	return s
}

// send has lengths of 64 and 1,436 bytes, and so 6,000 bits on average.
func (s *stream) send(length time.Duration, perSecond float64, weight uint32, to func() packet.Addr) {
	g := dataplane.Glimpse{Key: packet.Key{Dst: victim, Proto: 17, SrcPort: 1, DstPort: 1}, Weight: weight}
	for end := s.now + length; s.now < end; s.now += time.Duration(s.ExpFloat64() * 1e9 * float64(weight) / perSecond) {
		if g.At, g.Length = midnight.UnixNano()+int64(s.now), 64+1372*(s.Uint32()&1); to != nil {
			g.Key.Dst = to()
		}
		s.Add(&g)
	}
}

func TestADayAtSevenTenthsOfTheThresholdIsQuiet(t *testing.T) {
	t.Parallel()
	cases := [][2]int64{{20, 1}, {100, 1}, {20_000, 400}}
	if *wholeDay {
		cases = append(cases, [2]int64{20_000, 5}, [2]int64{20_000, 40})
	}
	for _, c := range cases {
		s := newStream(detect.Config{MaxPPS: c[0], MaxBPS: 6000 * c[0]})
		s.send(24*time.Hour, 0.7*float64(c[0]), uint32(c[1]), nil)
		quiet := len(s.changes)
		if s.send(3*time.Second, 3*float64(c[0]), uint32(c[1]), nil); quiet > 0 || len(s.changes) != 1 {
			t.Errorf("a threshold of %d at 1 in %d gives %d events in the day, and then %+v", c[0], c[1], quiet, s.changes)
		}
	}
}

func TestADayOfThreeSwitchesIsQuietAndAnAttackIsOneEvent(t *testing.T) {
	t.Parallel()
	const threshold, rate = 20_000, 2000
	var changes []detect.Event
	book, r := event.NewBook(func(e detect.Event) { changes = append(changes, e) }), rand.New(rand.NewPCG(19, 4))
	d := detect.NewDetector(compile(detect.Config{Protect: []string{"10.1.0.0/16"}, MaxPPS: threshold}),
		detect.Options{Timing: detect.OfSFlow, Name: "sflow", Found: func(f detect.Finding) { book.Add(f, midnight) }})
	for start := time.Duration(0); start < 24*time.Hour+5*time.Minute; start += 10 * time.Second {
		var ledger intake.Ledger
		load := map[bool]float64{false: 0.7, true: 4}[start == 24*time.Hour]
		for device := range byte(3) {
			for at := start; at < start+10*time.Second; at += time.Duration(r.ExpFloat64() * 1e9 * rate / threshold / load) {
				when := midnight.Add(at).UnixNano()
				ledger.At(netip.AddrFrom4([4]byte{192, 0, 2, device}), when).Add(&intake.Traffic{Key: packet.Key{Dst: victim}, IsIP: true, Packets: rate, Bytes: 100 * rate, Rate: rate, At: when})
			}
		}
		for _, page := range ledger.Pages() {
			digest := page.Digest()
			d.AddExports(digest.Taps[0], digest)
		}
	}
	if len(changes) != 2 || changes[0].Start.Sub(midnight.Add(24*time.Hour)).Abs() > 5*time.Second || len(changes[1].Taps) != 3 || changes[1].PacketsPerSecond.Low > 4*threshold {
		t.Errorf("%+v", changes)
	}
}

func TestHowSoonAnEventStartsAndHowItEnds(t *testing.T) {
	t.Parallel()
	for times, limit := range map[float64]time.Duration{1.2: 800 * time.Millisecond, 2: 400 * time.Millisecond, 10: 100 * time.Millisecond} {
		s := newStream(detect.Config{MaxPPS: 20_000, Hold: 2 * time.Second})
		s.send(time.Second, 100, 5, nil)
		began := s.now
		for range 3 { // a dip and a pause do not end it
			s.send(time.Second, times*20_000, 5, nil)
			s.send(3*time.Second, 0.9*20_000, 5, nil)
			s.send(time.Second, 100, 5, nil)
		}
		ended := s.now - time.Second
		if s.send(5*time.Second, 0.7*20_000, 5, nil); len(s.changes) != 2 || s.told[0]-began > limit {
			t.Fatalf("%v times the threshold gives %+v after %v", times, s.changes, s.told)
		}
		if e := s.changes[1]; e.Start.Sub(midnight.Add(began)).Abs() > 50*time.Millisecond || e.End.Sub(midnight.Add(ended)).Abs() > 500*time.Millisecond ||
			e.PacketsPerSecond.Low > times*20_000 || e.PacketsPerSecond.High < times*20_000 || e.ID != s.changes[0].ID || e.Interrupted {
			t.Errorf("%v times the threshold ends as %+v", times, e)
		}
	}
}

func TestOneVictimIsFoundAmongAWholePrefixAndEventsAreBounded(t *testing.T) {
	t.Parallel()
	s := newStream(detect.Config{MaxPPS: 20_000})
	among := func(hosts int) packet.Addr {
		addr := victim
		binary.BigEndian.PutUint16(addr[14:], uint16(s.IntN(hosts)))
		return addr
	}
	s.send(time.Second, 20e6, 200, func() packet.Addr { return map[bool]packet.Addr{true: victim, false: among(1 << 16)}[s.IntN(200) == 0] })
	if len(s.changes) != 1 || s.changes[0].Victim != "10.1.0.80" || s.told[0] > 500*time.Millisecond {
		t.Errorf("%+v after %v", s.changes, s.told)
	}
	s.send(time.Second, 100e6, 1000, func() packet.Addr { return among(400) })
	if s.Finish(); len(s.changes) != 2*detect.MaxOpen || s.Overflows.Load() == 0 || !s.changes[len(s.changes)-1].Interrupted {
		t.Errorf("%d changes, and %d overflows", len(s.changes), s.Overflows.Load())
	}
}

func TestABookKeepsAttacksApartAndEndsThoseThatAreAbandoned(t *testing.T) {
	var states []string
	book := event.NewBook(func(e detect.Event) { states = append(states, e.State+" "+e.ID[15:]) })
	add := func(id, revision int, by string, from, to time.Duration, ended bool) {
		f := detect.Finding{Revision: revision, Event: detect.Event{
			ID: fmt.Sprintf("%016x", id), Victim: "192.0.2.80", Direction: detect.Inbound, FoundBy: []string{by}, Start: midnight.Add(from * time.Second), Last: midnight.Add(to * time.Second),
		}}
		if ended {
			f.End = f.Last
		}
		book.Add(testbed.Must(detect.UnmarshalFinding(f.Marshal())), f.Last)
	}
	add(1, 1, "edge", 0, 1, false)
	add(2, 1, "core", 1, 2, false)
	add(1, 2, "edge", 0, 3, true)
	add(1, 1, "edge", 0, 1, false) // again, and late
	add(2, 2, "core", 1, 3, true)
	add(3, 1, "network", 0, 4, false) // after the epoch
	add(3, 2, "network", 0, 4, true)
	add(4, 1, "edge", 100, 101, false)
	for _, end := range book.Abandon() {
		book.Add(end, midnight.Add(time.Hour))
	}
	if events := book.Events(0, math.MaxInt64); strings.Join(states, ", ") != "start 1, end 1, start 4, end 4" || len(events) != 2 || len(events[1].FoundBy) != 3 || !events[0].Interrupted {
		t.Errorf("%q, and %+v", states, events)
	}
	if book.Forget(midnight.Add(time.Minute)); len(book.Events(0, math.MaxInt64)) != 1 {
		t.Error("the old event is not forgotten")
	}
}

func TestMistakesInRulesAreNamed(t *testing.T) {
	for rule, cause := range map[string]string{
		"protect: 192.0.2.0/24":                                "needs max-pps",
		"max-pps: 5":                                           "needs protect",
		"protect: 192.0.2.0/33, max-pps: 5":                    "192.0.2.0/33",
		"protect: 192.0.2.1, max-ppps: 5":                      "max-ppps: a rule has no such key",
		"protect: 192.0.2.1, max-bps: 5MBps":                   "bits a second",
		"protect: 192.0.2.1, max-pps: 5, max_pps: 6":           "twice",
		"protect: 192.0.2.1, max-pps: 5, filter: tcp and prot": "column 9",
		"protect: 192.0.2.1, max-pps: 5, filter: src as 1":     "--asn-db",
		"protect: 192.0.2.1, max-pps: 5, per: net":             "host, prefix",
		"[1, 2": "is not of the form",
	} {
		if _, err := (detect.Config{Rules: []string{rule}}).Compile(traffic.Directory{}); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s gives %v", rule, err)
		}
	}
}

func FuzzRule(f *testing.F) {
	f.Add("{name: web, protect: [192.0.2.0/24, '2001:db8::/32'], direction: out, per: prefix, filter: tcp port 80, max-pps: 1k, max-bps: 1G, max-peers: 9}")
	f.Add("protect: 10.1.0.80\nmax-pps: 1\n")
	f.Fuzz(func(t *testing.T, text string) {
		if rules, err := (detect.Config{Rules: []string{text}}).Compile(traffic.Directory{}); err == nil && rules.SamplingRate() < 1 {
			t.Error("a rule has no sampling rate")
		}
	})
}

func FuzzFinding(f *testing.F) {
	f.Add((&detect.Finding{Event: detect.Event{ID: "0123456789abcdef", Victim: "192.0.2.0/24", Direction: detect.Inbound, Start: midnight}}).Marshal())
	f.Add([]byte(`{"id":"0123456789abcdef","victim":"::1","direction":"inbound","start":"2026-01-01T00:00:00Z",` +
		`"match":[{"destination":"::1/128","protocol":[{"from":6,"to":6}],"tcp_flags":{"set":["syn"]}}],"arriving":[{"tap":"edge"}]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		if finding, err := detect.UnmarshalFinding(data); err == nil {
			event.NewBook(func(e detect.Event) {
				if strings.Trim(e.Victim, "0123456789abcdefABCDEF.:/") != "" {
					t.Errorf("an action would get the victim %q", e.Victim)
				}
			}).Add(finding, midnight)
		}
	})
}
