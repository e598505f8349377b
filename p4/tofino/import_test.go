package tofino

import (
	"bytes"
	"encoding/json"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
	"github.com/sketchtap/sketchtap/test/testbed/tofinotest"
)

func testProfile() report.Profile {
	return report.Profile{Hash: packet.CRC, Seed: 7, Slots: minSlots, Epoch: 10 * time.Second}
}

func smallDump(frames int) *tofinotest.Dump {
	return tofinotest.NewDump(testbed.MeasureFrames(testProfile(), testbed.SwitchTrace(frames)))
}

func read(d *tofinotest.Dump) (*report.Report, error) {
	return ReadDump(bytes.NewReader(testbed.Must(json.Marshal(d))), "switch")
}

func TestPipesAddUpToTheWholeTraffic(t *testing.T) {
	frames := testbed.SwitchTrace(20_000)
	for _, kind := range []packet.KeyKind{packet.FiveTuple, packet.Source, packet.Destination, packet.Pair} {
		profile := testProfile()
		profile.Key = kind
		var parts []*report.Report
		for part := range slices.Chunk(frames, len(frames)/pipes) {
			parts = append(parts, testbed.MeasureFrames(profile, part))
		}
		d := tofinotest.NewDump(parts...)
		if kind != packet.FiveTuple { // the chip stores the ports whatever the key
			for _, slot := range d.Registers[flowSample+"transport.cells.low"] {
				slot[0] = 443
			}
		}
		got, err := read(d)
		if err != nil {
			t.Fatalf("key %v: %v", kind, err)
		}
		if difference := testbed.Difference(got, testbed.MeasureFrames(profile, frames)); difference != "" {
			t.Errorf("key %v: %s", kind, difference)
		}
	}
}

func TestCountsKeepTheirUpperHalves(t *testing.T) {
	want := testbed.MeasureFrames(testProfile(), testbed.SwitchTrace(100))
	for _, flow := range want.Flows.All() {
		flow.Packets, flow.Sightings, flow.Bytes = flow.Packets+1<<32, flow.Packets+1<<32, flow.Bytes+1<<40
		want.Taps[0].Add(report.Counters{Frames: 1 << 32, Bytes: 1 << 40, IPBytes: 1 << 40})
	}
	if difference := testbed.Difference(testbed.Must(read(tofinotest.NewDump(want))), want); difference != "" {
		t.Error(difference)
	}
}

func TestTheIDFollowsFromTheContentsAlone(t *testing.T) {
	d := smallDump(100)
	spaced := "\uFEFF" + strings.ReplaceAll(string(testbed.Must(json.MarshalIndent(d, "", "\t"))), "\n", "\r\n")
	plain, same, other := testbed.Must(read(d)), testbed.Must(ReadDump(strings.NewReader(spaced), "switch")), testbed.Must(read(smallDump(101)))
	if plain.ID != same.ID || plain.ID == other.ID {
		t.Errorf("the IDs are %x, %x with other spacing, and %x with another frame", plain.ID, same.ID, other.ID)
	}
}

func expectCause(t *testing.T, err error, cause string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), cause) {
		t.Errorf("got %v, want an error with %q", err, cause)
	}
}

func TestWrongDumpsAreNamed(t *testing.T) {
	const score = pairSample + "slots.score.f1"
	fill := func(name string, values ...uint32) func(*tofinotest.Dump) {
		return func(d *tofinotest.Dump) { d.Registers[name] = slices.Repeat([][]uint32{values}, minSlots) }
	}
	for cause, spoil := range map[string]func(*tofinotest.Dump){
		"has no profile":           func(d *tofinotest.Dump) { d.Profile = report.Profile{} },
		"crc, not nh":              func(d *tofinotest.Dump) { d.Profile.Hash = packet.NH },
		"slots, not 1048576":       func(d *tofinotest.Dump) { d.Profile.Slots = 1 << 20 },
		"this profile 512":         func(d *tofinotest.Dump) { d.Profile.Slots = 512 },
		"another seed":             func(d *tofinotest.Dump) { d.Profile.Seed++ },
		"seed or key":              func(d *tofinotest.Dump) { d.Profile.Key = packet.Source },
		"has no start":             func(d *tofinotest.Dump) { d.Start = time.Time{} },
		"and 2262":                 func(d *tofinotest.Dump) { d.Start = d.Start.AddDate(500, 0, 0) },
		"1s into an epoch":         func(d *tofinotest.Dump) { d.Start = d.Start.Add(time.Second) },
		"no register " + score:     func(d *tofinotest.Dump) { delete(d.Registers, score) },
		"no counter":               func(d *tofinotest.Dump) { d.Counters = nil },
		"needs 3 numbers":          func(d *tofinotest.Dump) { d.Counters[totalsCounter] = tofinotest.Counter{Packets: make([]uint64, 8)} },
		"frames of 0 bytes":        func(d *tofinotest.Dump) { d.Counters[totalsCounter].Bytes[0] = 0 },
		"was the bank cleared":     func(d *tofinotest.Dump) { d.Counters[totalsCounter].Packets[0] = 1 },
		"and those before it 1":    func(d *tofinotest.Dump) { d.Registers[score][9] = []uint32{1, 2} },
		"more than 65536 slots":    func(d *tofinotest.Dump) { d.Registers[score] = slices.Repeat([][]uint32{{0}}, maxSlots+1) },
		"2 pipes, and others 1":    fill(score, 0, 0),
		"at most 4 pipes":          fill(score, 0, 0, 0, 0, 0),
		"the pair in slot 0":       fill(score, 1),
		"cannot have 0 packets":    fill(flowSample+"packets.low", 0),
		"cannot have 100000 bytes": fill(packetSample+"length.f1", 100_000),
	} {
		d := smallDump(100)
		spoil(d)
		_, err := read(d)
		expectCause(t, err, cause)
	}
}

type endless struct{}

func (endless) Read(b []byte) (int, error) { return len(b), nil }

var wrongTexts = map[string]string{
	"":                                    "is empty",
	"\xd4\xc3\xb2\xa1":                    "not a register dump",
	`{"registers": {"r": [[1]`:            "unexpected EOF",
	`{"tables": []}`:                      `unknown field "tables"`,
	`{} {}`:                               "one epoch",
	`{"registers": {"r": 5}}`:             "list of slots",
	`{"registers": {"r": [1, 2]}}`:        "list of slots",
	`{"registers": {"r": [[-1]]}}`:        `"-1", which is no unsigned`,
	`{"registers": {"r": [["]"]]}}`:       "no unsigned",
	`{"registers":{"r":[[4294967296]]}}`:  "32-bit",
	"{" + strings.Repeat(`"a":1,`, 2_000): "more than 1000 members",
}

func TestWrongTextsAreNamed(t *testing.T) {
	for text, cause := range wrongTexts {
		_, err := ReadDump(strings.NewReader(text), "switch")
		expectCause(t, err, cause)
	}
	_, err := ReadDump(endless{}, "switch")
	expectCause(t, err, "128 MiB")
}

func FuzzReadDump(f *testing.F) {
	f.Add(testbed.Must(json.Marshal(smallDump(20))))
	f.Add([]byte("[[1, 2], [3, 4]]"))
	for text := range wrongTexts {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		// What the hand-written reader takes, the standard one must read alike.
		var got register
		if json.Unmarshal(text, &got) == nil {
			var want [][]uint32
			if err := json.Unmarshal(text, &want); err != nil || len(want) != got.slots() || !slices.Equal(slices.Concat(want...), got.values) {
				t.Fatalf("read %v, want %v (%v)", got, want, err)
			}
		}
		r, err := ReadDump(bytes.NewReader(text), "switch")
		if err != nil {
			return
		}
		back, err := report.Unmarshal(testbed.Must(r.Marshal()))
		if err != nil {
			t.Fatalf("a collector would refuse the Report: %v", err)
		}
		if difference := testbed.Difference(back, r); difference != "" {
			t.Fatal(difference)
		}
	})
}
