package detect_test

import (
	"cmp"
	"fmt"
	"log/slog"
	"math"
	"math/rand/v2"
	"net/url"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/dataplane/pcapfile"
	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/detect/event"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/query/analyze"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/test/testbed"
)

var midnight = time.Date(2026, time.January, 1, 0, 0, 0, 0, time.UTC)

func compile(config detect.Config) *detect.Rules {
	return testbed.Must(config.Compile(traffic.Directory{}))
}

// try returns the events, and each as it was when it started.
func try(t *testing.T, config detect.Config, files ...string) (events, starts []detect.Event) {
	book := event.NewBook(func(e detect.Event) {
		if e.State == detect.Started {
			starts = append(starts, e)
		}
	})
	options := dataplane.DefaultOptions()
	options.Profile.Slots = 4096
	testbed.Must(analyze.Run(t.Context(), analyze.Config{Files: files, Measure: options, Scopes: []query.Scope{query.Everything}, Rules: compile(config), Book: book}, slog.New(slog.DiscardHandler)))
	return book.Events(0, math.MaxInt64), starts
}

// share counts every packet of a capture.
func share(t *testing.T, file string) func(filter string) float64 {
	backend := testbed.Must(analyze.Run(t.Context(), analyze.Config{Files: []string{file}, Measure: dataplane.DefaultOptions(), Scopes: []query.Scope{query.Everything}, Exact: true, Details: true}, slog.Default()))
	kind, _ := query.Lookup("summary")
	count := func(filter string) float64 {
		answer, _ := testbed.Must(kind.Run(t.Context(), query.Backends{Agents: backend}, testbed.Must(kind.Parse(url.Values{"filter": {filter}}, time.Now())))).(query.Summary)
		return answer.Packets.Value
	}
	all, known := count(""), map[string]float64{}
	return func(filter string) float64 {
		if _, found := known[filter]; !found {
			known[filter] = count(filter) / all
		}
		return known[filter]
	}
}

type timed struct {
	at    time.Duration
	frame []byte
}

func spread(from, to time.Duration, perSecond int, r *rand.Rand, frame func() []byte) (frames []timed) {
	for at := from; at < to; at += time.Duration(r.ExpFloat64() * 1e9 / float64(perSecond)) {
		frames = append(frames, timed{at, frame()})
	}
	return frames
}

func save(t *testing.T, parts ...[]timed) string {
	all := slices.Concat(parts...)
	slices.SortStableFunc(all, func(a, b timed) int { return cmp.Compare(a.at, b.at) })
	return testbed.WriteCapture(t, len(all), func(i int) (time.Time, []byte) { return midnight.Add(all[i].at), all[i].frame })
}

func TestEachKindIsNamedAndItsFilterPicksIt(t *testing.T) {
	t.Parallel()
	const threshold, begins, ends = 1000, 4300 * time.Millisecond, 7300 * time.Millisecond
	for _, ipv6 := range []bool{false, true} {
		r := rand.New(rand.NewPCG(19, 1))
		a := testbed.NewAttacker(r, ipv6)
		ordinary := spread(0, 9*time.Second, threshold/2, r, a.Ordinary)
		ofOrdinary := share(t, save(t, ordinary))
		for _, attack := range a.Attacks() {
			frames := spread(begins, ends, 3*threshold/2, r, attack.Frame)
			ofAttack, config := share(t, save(t, frames)), detect.Config{Protect: []string{a.Network.String()}, MaxPPS: threshold, MaxPeers: 200}
			if attack.Kind == detect.CarpetBombing {
				config = detect.Config{Rules: []string{fmt.Sprintf("protect: '%v', per: prefix, max-pps: %d", a.Network, threshold)}}
			}
			var thirds [3][]timed
			for i, frame := range slices.Concat(ordinary, frames) {
				if attack.Kind != detect.Scan { // by its source, so that fragments stay together
					i = int(frame.frame[map[bool]int{false: 29, true: 25}[ipv6]])
				}
				thirds[i%3] = append(thirds[i%3], frame)
			}
			for taps, files := range map[int][]string{1: {save(t, ordinary, frames)}, 3: {save(t, thirds[0]), save(t, thirds[1]), save(t, thirds[2])}} {
				events, starts := try(t, config, files...)
				if len(events) != 1 || len(starts) != 1 {
					t.Errorf("%s at %d taps gives %+v", attack.Kind, taps, events)
					continue
				}
				for _, e := range []detect.Event{events[0], starts[0]} {
					if e.Kind != attack.Kind || e.Victim != attack.Victim || ofAttack(e.Filter) < 0.9 || ofOrdinary(e.Filter) > 0.05 || len(e.Taps) != taps || len(e.Sources) == 0 {
						t.Errorf("%s at %d taps: %.2f of it and %.2f of the rest are in %+v", attack.Kind, taps, ofAttack(e.Filter), ofOrdinary(e.Filter), e)
					}
				}
				e := events[0]
				t.Logf("%s at %d taps: %.3f and %.3f, by %s", e.Kind, taps, ofAttack(e.Filter), ofOrdinary(e.Filter), e.Filter)
				if peak := e.PacketsPerSecond; e.Start.Sub(midnight.Add(begins)).Abs() > time.Second || e.End.Sub(midnight.Add(ends)).Abs() > time.Second ||
					attack.Kind != detect.Scan && (peak.Low > 2.1*threshold || peak.High < 1.9*threshold) || taps == 3 && !slices.Equal(e.FoundBy, []string{detect.Network}) {
					t.Errorf("%s at %d taps has the wrong times, rates or finders: %+v", attack.Kind, taps, e)
				}
			}
		}
	}
}

func TestRulesPickTheirTraffic(t *testing.T) {
	t.Parallel()
	r := rand.New(rand.NewPCG(19, 2))
	a := testbed.NewAttacker(r, false)
	file := save(t, spread(0, 2*time.Second, 3000, r, a.Attacks()[1].Frame)) // 482 bytes from NTP servers
	for rule, victim := range map[string]string{
		"protect: 192.0.2.0/24, max-bps: 5 Mbit/s":                                   "192.0.2.80",
		"protect: 192.0.2.0/24, max-bps: 20M":                                        "",
		"protect: [10.0.0.0/8, 192.0.0.0/8, 192.0.1.0/24], per: prefix, max-pps: 1k": "192.0.2.80",
		"protect: 192.0.2.0/24, max-pps: 1k, filter: udp and length > 400":           "192.0.2.80",
		"protect: 192.0.2.0/24, max-pps: 1k, filter: tcp or port 53":                 "",
		"protect: 192.0.2.0/24, max-pps: 1k, direction: outbound":                    "",
		"protect: 192.0.2.81, max-pps: 1k":                                           "",
		"protect: 198.18.0.0/15, max-pps: 1k, direction: outbound":                   "",
		"protect: 198.18.0.0/15, max-pps: 1k, direction: out, per: prefix":           "198.18.0.0/15",
	} {
		events, _ := try(t, detect.Config{Rules: []string{rule}}, file)
		if len(events) != min(1, len(victim)) || victim != "" && (events[0].Victim != victim || share(t, file)(events[0].Filter) < 0.9) {
			t.Errorf("%s gives %+v", rule, events)
		}
	}
	// Traffic that crosses three taps counts once, and two rules make one event.
	for limit, want := range map[int64]int{6000: 0, 1000: 1} {
		config := detect.Config{Protect: []string{"192.0.2.0/24"}, MaxPPS: limit, Rules: []string{fmt.Sprint("protect: 192.0.2.80, max-pps: ", limit+1)}}
		if events, _ := try(t, config, file, file, file); len(events) != want {
			t.Errorf("three taps and a limit of %d give %+v", limit, events)
		}
	}
}

// peaks gives the most packets and bits that one address has received in any second.
func peaks(path string) (packets, bits int64) {
	file, err := pcapfile.OpenSequence(path)
	if err != nil {
		return 0, 0
	}
	defer file.Close()
	type second struct {
		dst packet.Addr
		at  int64
	}
	parser, batch, sums := testbed.Must(packet.NewParser(packet.ParserOptions{})), new(packet.Batch), map[second][2]int64{}
	for burst, err := file.Receive(); err == nil; burst, err = file.Receive() {
		parser.Parse(burst, batch)
		for row := range batch.Count {
			if when := (second{batch.Key(row).Dst, burst.Times[row] / 1e9}); batch.IsIP(row) {
				sums[when] = [2]int64{sums[when][0] + 1, sums[when][1] + 8*int64(burst.Wire[row])}
				packets, bits = max(packets, sums[when][0]), max(bits, sums[when][1])
			}
		}
	}
	return packets, bits
}

func TestRealCapturesAreQuietAtTwiceTheirPeaks(t *testing.T) {
	t.Parallel()
	tried, loud, everyone := 0, 0, []string{"0.0.0.0/0", "::/0"}
	for _, capture := range testbed.Captures(t, "") {
		path := capture.Path
		info := testbed.Must(os.Stat(path))
		if packets, bits := peaks(path); packets > 0 && (*wholeDay || info.Size() > 20_000) {
			if events, _ := try(t, detect.Config{Protect: everyone, MaxPPS: 2 * packets, MaxBPS: 2 * bits}, path); len(events) > 0 {
				t.Errorf("%s, with peaks of %d packets and %d bits, gives %+v", path, packets, bits, events)
			}
			events, _ := try(t, detect.Config{Protect: everyone, MaxPPS: max(1, packets/4)}, path)
			tried, loud = tried+1, loud+min(1, len(events))
		}
	}
	if t.Logf("%d captures, of which %d have events at a quarter of their peaks", tried, loud); loud == 0 {
		t.Fail()
	}
}
