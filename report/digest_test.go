package report_test

import (
	"math"
	"math/rand/v2"
	"reflect"
	"testing"
	"time"

	"github.com/klauspost/compress/zstd"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func digestOf(seed uint64, records int) *report.Digest {
	r := rand.New(rand.NewPCG(seed, 1))
	d := &report.Digest{Start: time.Unix(60, 0).UTC(), End: time.Unix(120, 0).UTC(), Key: packet.FiveTuple, Unit: 3, Packets: [3]float64{2, 1, 3}, Notes: []string{"a note"}}
	router := report.Router{Digest: d}
	for i := range records {
		packets, second := float32(1+int(1/(0.001+r.Float64()))), r.Uint32N(60)
		d.Records = append(d.Records, report.Record{
			Key: packet.Key{Src: packet.Addr{10: 0xFF, 11: 0xFF, 15: byte(i)}, Dst: packet.Addr{0x20}, Proto: 6, DstPort: uint16(i % 4)}, HasFlags: true, Flags: 2, Length: 100,
			Route: router.Route(report.Hop{Tap: router.Tap(string(rune('a' + i%3))), VLAN: uint16(i % 2), Described: true}),
			First: second, Last: second, Packets: packets, Bytes: 100 * packets,
		})
	}
	return d
}

func packetsToPort0(d *report.Digest) (sum, variance float64) {
	for _, r := range d.Records {
		if r.Key.DstPort == 0 {
			sum, variance = sum+float64(r.Packets), variance+float64(r.Packets*r.Packets*r.Variance)
		}
	}
	return sum, variance
}

func TestATrimmedDigestIsRightOnAverageAndKnowsItsError(t *testing.T) {
	const seeds = 400
	var mean, squares float64
	for seed := range uint64(seeds) {
		whole := digestOf(seed, 1000)
		trimmed := whole.Trimmed(100)
		want, _ := packetsToPort0(whole)
		got, variance := packetsToPort0(trimmed)
		if mean, squares = mean+(got/want-1)/seeds, squares+(got-want)*(got-want)/variance/seeds; len(trimmed.Records) > 100 {
			t.Fatalf("it has %d records", len(trimmed.Records))
		}
	}
	if math.Abs(mean) > 0.02 || squares > 1.2 {
		t.Errorf("it is off by %.3f on average, with %.2f times the variance that it tells", mean, squares)
	}
}

func TestADigestSurvivesItsEncoding(t *testing.T) {
	d := digestOf(1, 300)
	if again := testbed.Must(report.UnmarshalDigest(testbed.Must(d.Marshal()))); !reflect.DeepEqual(d, again) {
		t.Errorf("%+v came back as %+v", d.Records[:2], again.Records[:2])
	}
}

func FuzzDigest(f *testing.F) {
	f.Add(testbed.Must(zstd.DecodeTo(nil, testbed.Must(digestOf(1, 5).Marshal())[16:])))
	f.Fuzz(func(t *testing.T, body []byte) {
		_, _ = report.UnmarshalDigest(body)
		d, err := report.UnmarshalDigest(envelope(body))
		if err != nil {
			return
		}
		if again, err := report.UnmarshalDigest(testbed.Must(d.Marshal())); err != nil || len(again.Plus(d).Trimmed(3).Records) > 3 {
			t.Fatalf("it does not survive a second trip: %v", err)
		}
	})
}
