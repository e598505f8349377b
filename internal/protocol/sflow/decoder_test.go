package sflow

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"time"

	goflow "github.com/netsampler/goflow2/v2/decoders/sflow"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func words(values ...uint32) []byte { return appendWords(nil, values...) }

func wrapped(kind uint32, parts ...[]byte) []byte {
	body := slices.Concat(parts...)
	return slices.Concat(words(kind, uint32(len(body))), body)
}

func datagram(samples ...[]byte) []byte {
	return slices.Concat(words(5, 1, 0xC0000201, 0, 1, 0, uint32(len(samples))), slices.Concat(samples...))
}

func compact(input, output uint32, records ...[]byte) []byte {
	return wrapped(1, words(1, 2<<24|0x123456, 100, 100, 0, input, output, uint32(len(records))), slices.Concat(records...))
}

func header(frame []byte) []byte {
	return wrapped(1, words(1, 1000, 4, uint32(len(frame))), frame, make([]byte, -len(frame)&3))
}

const (
	macs    = "\x02\x00\x00\x00\x00\x01\x02\x00\x00\x00\x00\x02"
	ipHead  = "\x08\x00\x45\x00\x03\xD6\x00\x01"
	ipTail  = "\x40\x06\x00\x00\x0A\x00\x00\x01\x0A\x00\x00\x02"
	tcpPart = "\x03\xE8\x01\xBB\x00\x00\x00\x01"
	plain   = macs + ipHead + "\x00\x00" + ipTail + tcpPart
	want    = "10.0.0.1:1000 > 10.0.0.2:443 proto 6"
)

type fieldCase struct {
	name     string
	datagram []byte
	flows    []string
	bad      int
}

// These are what other collectors have got wrong.
func fieldCases() []fieldCase {
	good := compact(1, 2, header([]byte(plain)))
	const none = "[::]:0 > [::]:0 proto 0"
	return []fieldCase{
		{"a later fragment", datagram(compact(1, 2, header([]byte(macs+ipHead+"\x00\xB9"+ipTail+tcpPart)))), []string{"10.0.0.1:0 > 10.0.0.2:0 proto 6"}, 0},
		{"the device itself", datagram(compact(0x3FFFFFFF, 0x3FFFFFFF, header([]byte(plain)))), []string{want}, 0},
		{"two tags, and cut inside TCP", datagram(compact(1, 2, header([]byte(macs+"\x88\xA8\x00\x01\x91\x00\x00\x02"+plain[12:39])))), []string{want}, 0},
		{"a record shorter than its type", datagram(compact(1, 2, wrapped(3, words(1, 2, 3, 4, 5)), header([]byte(plain))), good), []string{want, want}, 0},
		{"nothing carries over", datagram(good, compact(1, 2, header([]byte(macs+"\x08\x06")))), []string{want, none}, 0},
		{"a header longer than its record", datagram(compact(1, 2, wrapped(1, words(1, 1500, 4, 1500), []byte(plain[:16]))), good), []string{want}, 1},
		{"a sample longer than the datagram", datagram(good, good[:50]), []string{want}, 1},
		{"an unknown sample and record", datagram(wrapped(9<<12|1, words(1)), compact(1, 2, wrapped(2000, words(7)), header([]byte(plain)))), []string{want}, 0},
		{"addresses without a header", datagram(compact(1, 2, wrapped(3, words(99, 6, 0x0A000001, 0x0A000002, 1000, 443, 0, 0)))), []string{want}, 0},
		{"a bare IP header", datagram(compact(1, 2, wrapped(1, words(11, 1000, 18, 28), []byte(plain[14:])))), []string{want}, 0},
		{"an MPLS header", datagram(compact(1, 2, wrapped(1, words(13, 1000, 18, 32, 0x1101), []byte(plain[14:])))), []string{want}, 0},
		{"version 4, with counters and every extension", slices.Concat(words(4, 1, 0xC0000201, 1, 0, 3, 2, 1, 1, 20, 2), make([]byte, 88+52),
			words(1, 1, 1, 100, 100, 0, 1, 2, 1, 1, 1000, 44), []byte(plain+"\x00\x00"),
			words(5, 1, 0, 0, 0, 0, 2, 1, 9, 24, 24, 3, 1, 2, 3, 1, 2, 2, 7, 8, 1, 9, 100, 4, 1, 0, 0, 5, 1, 0),
			words(1, 2, 1, 100, 200, 0, 1, 2, 2, 99, 6, 0x0A000001, 0x0A000002, 1000, 443, 0, 0, 0)), []string{want, want}, 0},
		{"a rate of 0", datagram(slices.Concat(good[:16], words(0), good[20:]), good), []string{want}, 1},
	}
}

func TestFieldCases(t *testing.T) {
	decoder := NewDecoder(false)
	for _, c := range fieldCases() {
		d := testbed.Must(decoder.Decode(c.datagram))
		var got []string
		for _, f := range d.Flows {
			got = append(got, f.Key.String())
		}
		if !slices.Equal(got, c.flows) || d.BadSamples != c.bad {
			t.Errorf("%s: got %q and %d bad", c.name, got, d.BadSamples)
		}
	}
}

func TestCompactWordsAreSplit(t *testing.T) {
	expanded := wrapped(3, words(1, 2, 0x123456, 100, 100, 0, 0, 0x3FFFFFFF, 2, 7, 1), header([]byte(plain)))
	flows := testbed.Must(NewDecoder(false).Decode(datagram(compact(0x3FFFFFFF, 2<<30|7, header([]byte(plain))), expanded))).Flows
	if f := flows[0]; f != flows[1] || f.SourceClass != 2 || f.SourceIndex != 0x123456 || f.Output != (Interface{2, 7}) {
		t.Errorf("got %+v", flows)
	}
}

// Ours also parses each sampled header, which goflow2 leaves to a later stage.
func BenchmarkDecode(b *testing.B) {
	traffic, options := synth.Defaults(), dataplane.DefaultOptions()
	traffic.Packets, options.Rate, options.Samples = 8000, 1, dataplane.NewRing(false)
	traffic.Memory(0, 128).Each(testbed.Must(dataplane.NewMeter(options)).Measure)
	var datagrams [][]byte
	encoder, source := NewEncoder(netip.IPv6Loopback(), 0, 128, func(d []byte) { datagrams = append(datagrams, bytes.Clone(d)) }), &DataSource{Index: 1, Rate: 1}
	options.Samples.Drain(traffic.Packets, func(s *dataplane.Sample) { encoder.Flow(source, s, 0) })
	encoder.Flush()

	decoder := NewDecoder(false)
	var ours, theirs time.Duration
	for b.Loop() {
		started := time.Now()
		for _, d := range datagrams {
			testbed.Must(decoder.Decode(d))
		}
		middle := time.Now()
		for _, d := range datagrams {
			testbed.Check(goflow.DecodeMessageVersion(bytes.NewBuffer(d), new(goflow.Packet)))
		}
		ours, theirs = ours+middle.Sub(started), theirs+time.Since(middle)
	}
	b.ReportMetric(float64(ours)/float64(b.N*traffic.Packets), "ns/sample")
	b.ReportMetric(float64(theirs)/float64(b.N*traffic.Packets), "goflow2-ns/sample")
	b.ReportMetric(float64(theirs)/float64(ours), "ratio")
}
