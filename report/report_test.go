package report_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/klauspost/compress/zstd"

	"github.com/sketchtap/sketchtap/aroma"
	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func example(packets, slots int) *report.Report {
	traffic, options := synth.Defaults(), dataplane.DefaultOptions()
	traffic.Packets, traffic.Taps, options.Rate, options.Profile.Slots, options.Profile.Seed = packets, 2, 10, slots, 77
	s := &options.Sketches
	s.LSS, s.Jellyfish, s.CountMin, s.KMV, s.Width, s.K, s.Window.Clusters = true, true, true, true, 2, 3, 2
	return testbed.Network(traffic, options)
}

func items[T any](sample *aroma.Sample[T]) map[uint64]T {
	all := map[uint64]T{}
	for hash, item := range sample.All() {
		all[hash] = *item
	}
	return all
}

func same(a, b *report.Report) bool {
	return a.Profile == b.Profile && a.Start.Equal(b.Start) && a.End.Equal(b.End) && a.ID == b.ID && reflect.DeepEqual(a.Taps, b.Taps) &&
		reflect.DeepEqual(items(a.Packets), items(b.Packets)) && reflect.DeepEqual(items(a.Flows), items(b.Flows)) &&
		bytes.Equal(testbed.Must(a.Marshal()), testbed.Must(b.Marshal())) && len(a.Windows) == len(b.Windows) && (a.KMV == nil) == (b.KMV == nil) &&
		reflect.DeepEqual(a.CountMin, b.CountMin) && reflect.DeepEqual(items(a.Pairs), items(b.Pairs))
}

// envelope follows docs/formats.md.
func envelope(body []byte) []byte {
	header := binary.BigEndian.AppendUint32([]byte("SKTP\x00\x00\x00\x01"), uint32(len(body)))
	packed := compressor.EncodeAll(body, nil)
	sum := crc32.Checksum(append(bytes.Clone(header), packed...), crc32.MakeTable(crc32.Castagnoli))
	return append(binary.BigEndian.AppendUint32(header, sum), packed...)
}

var compressor = testbed.Must(zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest)))

func bodyOf(r *report.Report) []byte {
	return testbed.Must(zstd.DecodeTo(nil, testbed.Must(r.Marshal())[16:]))
}

func TestRoundTrip(t *testing.T) {
	for _, r := range []*report.Report{report.New(report.DefaultProfile()), example(50, 1024), example(200_000, 1024)} {
		r.ID = 1<<63 + 5
		if got, err := report.Unmarshal(testbed.Must(r.Marshal())); err != nil || !same(got, r) {
			t.Errorf("a Report of %d frames changed: %v", r.Totals().Frames, err)
		}
	}
}

func TestLaterSectionsAreIgnored(t *testing.T) {
	r := example(1000, 64)
	if got, err := report.Unmarshal(envelope(append(bodyOf(r), 0xA2, 0x06, 3, 'n', 'e', 'w'))); err != nil || !same(got, r) {
		t.Errorf("field 100 got in the way: %v", err)
	}
}

func TestDamageIsNoticed(t *testing.T) {
	data := testbed.Must(example(1000, 64).Marshal())
	for i := range data {
		flipped := bytes.Clone(data)
		flipped[i] ^= 0x10
		_, flipErr := report.Unmarshal(flipped)
		if _, cutErr := report.Unmarshal(data[:i]); flipErr == nil || !errors.Is(cutErr, report.ErrDamaged) {
			t.Fatalf("at byte %d: flipped %v, cut %v", i, flipErr, cutErr)
		}
	}
	data[7] = report.Version + 1
	if _, err := report.Unmarshal(data); err == nil || !strings.Contains(err.Error(), "version 2") {
		t.Errorf("a later version gives %v", err)
	}
}

func TestMismatchNamesTheField(t *testing.T) {
	for field, change := range map[string]func(*report.Profile){
		"hash":  func(p *report.Profile) { p.Hash = "crc" },
		"seed":  func(p *report.Profile) { p.Seed = 1 },
		"key":   func(p *report.Profile) { p.Key = packet.Pair },
		"slots": func(p *report.Profile) { p.Slots = 8 },
		"epoch": func(p *report.Profile) { p.Epoch = time.Minute },
	} {
		other := report.DefaultProfile()
		change(&other)
		r := report.New(report.DefaultProfile())
		for _, err := range []error{r.Append(report.New(other)), r.Overlay(report.New(other))} {
			if !errors.Is(err, report.ErrProfile) || !strings.Contains(err.Error(), field) {
				t.Errorf("%s: got %v", field, err)
			}
		}
	}
}

func TestFlowCountersAddOverTimeAndNotOverTaps(t *testing.T) {
	seen := func(agent string, packets uint64) *report.Report {
		r := report.New(report.DefaultProfile())
		r.Taps = []report.Tap{{Agent: agent}}
		flow, _ := r.Flows.Offer(1)
		*flow = report.Flow{Packets: packets, Bytes: 100 * packets, Sightings: packets}
		return r
	}
	r := seen("a", 3)
	testbed.Check(errors.Join(r.Append(seen("a", 4)), r.Overlay(seen("b", 5))))
	if got := items(r.Flows)[1]; got != (report.Flow{Packets: 7, Bytes: 700, Sightings: 12}) {
		t.Errorf("got %+v", got)
	}
	if r.Overlay(seen("b", 1)) == nil {
		t.Error("a tap was overlaid on itself")
	}
}

func TestTalliesStayBoundedAndBracketTheTruth(t *testing.T) {
	traffic, options := synth.Defaults(), dataplane.DefaultOptions()
	traffic.Packets, options.Rate = 300_000, 1
	r := testbed.Network(traffic, options)
	truth := traffic.Truth()
	traffic.Seed++
	testbed.Check(r.Append(testbed.Network(traffic, options)))
	for key, size := range traffic.Truth() {
		truth[key] = synth.Size{Packets: truth[key].Packets + size.Packets}
	}

	tally := r.Taps[0].Tally
	if len(tally.Flows) > report.MaxTallied || tally.Floor == 0 {
		t.Fatalf("%d flows above a floor of %d", len(tally.Flows), tally.Floor)
	}
	for _, flow := range tally.Flows {
		if size := uint64(truth[flow.Key].Packets); size < flow.Packets || size > flow.Packets+flow.Missed {
			t.Fatalf("%+v has %d packets", flow, size)
		}
		delete(truth, flow.Key)
	}
	for key, size := range truth {
		if uint64(size.Packets) > tally.Floor {
			t.Fatalf("%v has %d packets, above the floor of %d, and is not listed", key, size.Packets, tally.Floor)
		}
	}
}

// The fuzzer changes the body, because it could never get past the checksum.
func FuzzUnmarshal(f *testing.F) {
	f.Add(bodyOf(example(60, 8)))
	f.Add(testbed.Must(example(60, 8).Marshal()))
	overflowed := example(60, 8)
	overflowed.Taps[0].Tally.Evicted, overflowed.Taps[0].Tally.EvictedWeight = []report.Evicted{{Packets: 10, Bytes: 640}, {Packets: 20, Bytes: 3000}}, 10
	f.Add(bodyOf(overflowed))
	accounted, host := example(60, 8), testbed.Nth("10.0.0.1", 0)
	ledger := report.Ledger{Hosts: []report.HostCount{{Addr: host, Count: report.Count{Packets: 2, Bytes: 128}, Level: 1}}, Rest: make([]report.Count, 2)}
	ledger.Flows = []report.KeptFlow{{Key: packet.Key{Src: host, Dst: host}, Level: 3, Count: report.Count{Packets: 1, Bytes: 64}}}
	accounted.Taps[0].Accounts = &report.Accounts{List: testbed.Accounts("10.0.0.0/24", "2001:db8::/32"), Ledgers: [2]report.Ledger{ledger, ledger}}
	f.Add(bodyOf(accounted))
	f.Fuzz(func(t *testing.T, body []byte) {
		_, _ = report.Unmarshal(body)
		r, err := report.Unmarshal(envelope(body))
		if err != nil || r.Profile.Slots > 4096 {
			return
		}
		again, err := report.Unmarshal(testbed.Must(r.Marshal()))
		if err != nil || !same(r, again) {
			t.Fatalf("it does not survive a second trip: %v", err)
		}
		testbed.Check(r.Append(again))
	})
}

// The file must never be made again: every release has to read it.
func TestAVersion1ReportOpensWhole(t *testing.T) {
	r := testbed.Must(report.Unmarshal(testbed.Must(os.ReadFile("testdata/v1.report"))))
	got := fmt.Sprintf("%s at %d: %d frames, %d tallied, %d windows, %d columns, %d hashes, slots %08x", r.Taps[0].Agent, r.Start.Unix(), r.Totals().Frames,
		len(r.Taps[0].Tally.Flows), len(r.Windows), r.CountMin.Width(), r.KMV.Len(), crc32.ChecksumIEEE(fmt.Append(nil, testbed.Slots(r))))
	if want := "tap1 at 1767225600: 2226 frames, 93 tallied, 2 windows, 32 columns, 44 hashes, slots b4ba0b08"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
