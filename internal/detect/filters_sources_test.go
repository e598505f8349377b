package detect_test

import (
	"cmp"
	"encoding/binary"
	"log/slog"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/detect/event"
	"github.com/sketchtap/sketchtap/internal/protocol/intake"
	"github.com/sketchtap/sketchtap/internal/protocol/netflow"
	"github.com/sketchtap/sketchtap/internal/protocol/sflow"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// deviceRate is the sampling rate that the devices of these tests announce.
const deviceRate = 100

func words(data []byte, numbers ...int) []byte {
	for _, number := range numbers {
		data = binary.BigEndian.AppendUint32(data, uint32(number))
	}
	return data
}

// sflowOf is a datagram with one sample.
func sflowOf(one timed, number int) []byte {
	const header, checksum = 96, 4
	kept := min(len(one.frame), header)
	data := words(nil, 5, 1, 0xC6336401, 0, number, int(one.at.Milliseconds()), 1)
	data = words(data, 1, 56+header, number, 1, deviceRate, number*deviceRate, 0, 1, 0, 1)
	data = words(data, 1, 16+header, 1, len(one.frame)+checksum, checksum, kept)
	return slices.Concat(data, one.frame[:kept], make([]byte, header-kept))
}

// ipfixOf is a message with its template, and a record of one sampled packet.
func ipfixOf(one timed, number int) []byte {
	c := testbed.ComponentsOf(one.frame)
	source, destination := 8, 12
	if len(c.Source) > 4 {
		source, destination = 27, 28
	}
	template := words(nil, 256<<16|9, source<<16|len(c.Source), destination<<16|len(c.Source), 7<<16|2, 11<<16|2, 1<<16|4, 2<<16|4, 34<<16|4, 6<<16|1, 4<<16|1)
	record := words(slices.Concat(c.Source, c.Destination), max(0, c.SourcePort)<<16|max(0, c.DestinationPort), c.Length, 1, deviceRate)
	record = append(record, byte(max(0, c.Flags)), byte(c.Protocol))
	sets := slices.Concat(words(nil, 2<<16|(4+len(template))), template, words(nil, 256<<16|(4+len(record))), record)
	return append(words(nil, 10<<16|(16+len(sets)), int(midnight.Add(one.at).Unix()), number, 1), sets...)
}

// export has a device sample the frames, and gives the events that its exports lead to.
func export(name string, rules *detect.Rules, frames []timed) []detect.Event {
	log, stats := slog.New(slog.DiscardHandler), new(intake.Stats)
	protocol, encode, timing := intake.Protocol(sflow.NewDevices(false, stats, log)), sflowOf, detect.OfSFlow
	if name == "netflow" {
		protocol, encode, timing = netflow.NewDevices(netflow.Rates{}, stats, log), ipfixOf, detect.OfNetFlow
	}
	book := event.NewBook(func(detect.Event) {})
	d := detect.NewDetector(rules, detect.Options{Timing: timing, Name: name, Found: func(f detect.Finding) {
		book.Add(testbed.Must(detect.UnmarshalFinding(f.Marshal())), midnight)
	}})
	slices.SortStableFunc(frames, func(a, b timed) int { return cmp.Compare(a.at, b.at) })
	for sent, end := 0, 10*time.Second; sent < len(frames); end += 10 * time.Second {
		for ; sent < len(frames) && frames[sent].at < end; sent++ {
			protocol.Take(encode(frames[sent], sent+1), netip.MustParseAddrPort("198.51.100.1:9"), midnight.Add(frames[sent].at))
		}
		var ledger intake.Ledger
		protocol.Cut(midnight.Add(end))(&ledger)
		for _, page := range ledger.Pages() {
			d.AddExports("198.51.100.1", page.Digest())
		}
	}
	d.Finish()
	return book.Events(0, math.MaxInt64)
}

func TestFiltersFromDevicesAreFitToDeploy(t *testing.T) {
	t.Parallel()
	eachFlood(t, func(t *testing.T, a *testbed.Attacker, flood testbed.Flood, number int) {
		tagged := func(frame func() []byte) func() []byte {
			return func() []byte { return testbed.Tagged(frame(), number%3) }
		}
		var usual []timed
		if flood.Usual != nil {
			usual = spread(0, 50*time.Second, 12, a.Rand, tagged(flood.Usual))
		}
		attack := spread(39*time.Second, 50*time.Second, 100, a.Rand, tagged(flood.Frame))
		rules := compile(detect.Config{Protect: []string{a.Network.String()}, MaxPPS: 30 * deviceRate})
		for _, name := range []string{"sflow", "netflow"} {
			events := export(name, rules, slices.Concat(usual, attack))
			// NetFlow has no flags for a record without ports, since that may be of fragments.
			if len(events) != 1 || events[0].Kind != flood.Kind && (name != "netflow" || flood.Name != "TCP port 0") {
				t.Fatalf("%s gives %+v", name, events)
			}
			expectFit(t, name, events[0], flood, attack, usual)
		}
	})
}

func TestFiltersFromACollectorAreFitToDeploy(t *testing.T) {
	t.Parallel()
	eachFlood(t, func(t *testing.T, a *testbed.Attacker, flood testbed.Flood, _ int) {
		if testing.Short() && !flood.NeedsPackets {
			t.Skip("the others are for make test-long")
		}
		attack, usual := floodAndUsual(flood, a.Rand, 0)
		// No tap has enough to find it alone, and each has its own number of tags.
		var thirds [3][]timed
		for _, one := range slices.Concat(attack, usual) {
			tap := a.IntN(3)
			c := testbed.ComponentsOf(one.frame)
			if c.IsFirstFragment || c.IsLaterFragment {
				tap = int(c.Source[3]) % 3
			}
			thirds[tap] = append(thirds[tap], timed{one.at, testbed.Tagged(one.frame, tap)})
		}
		events, _ := try(t, detect.Config{Protect: []string{a.Network.String()}, MaxPPS: 600}, save(t, thirds[0]), save(t, thirds[1]), save(t, thirds[2]))
		if len(events) != 1 || events[0].Kind != flood.Kind || !slices.Equal(events[0].FoundBy, []string{detect.Network}) {
			t.Fatalf("%+v", events)
		}
		expectFit(t, detect.Network, events[0], flood, attack, usual)
	})
}

func TestATapThatFallsSilentIsNotShownAsClear(t *testing.T) {
	t.Parallel()
	a := testbed.NewAttacker(rand.New(rand.NewPCG(27, 6)), false)
	attack := spread(time.Second, 25*time.Second, 200, a.Rand, a.Attacks()[1].Frame)
	early := slices.DeleteFunc(slices.Clone(attack), func(one timed) bool { return one.at > 10*time.Second })
	events, _ := try(t, detect.Config{Protect: []string{a.Network.String()}, MaxPPS: 100}, save(t, attack), save(t, early))
	if len(events) != 1 || len(events[0].Arriving) == 0 {
		t.Fatalf("%+v", events)
	}
	for _, one := range events[0].Arriving {
		if one.PacketsPerSecond.Value < 100 {
			t.Errorf("%+v", one)
		}
	}
}
