package netflow

import (
	"encoding/binary"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/protocol/intake"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

const now = 1_800_000_005

var router = netip.MustParseAddrPort("192.0.2.9:1")

func shorts(values ...uint16) []byte {
	return testbed.Must(binary.Append(nil, binary.BigEndian, values))
}
func words(values ...uint32) []byte {
	return testbed.Must(binary.Append(nil, binary.BigEndian, values))
}

func set(id uint16, parts ...[]byte) []byte {
	body := slices.Concat(parts...)
	return slices.Concat(shorts(id, uint16(4+len(body))), body)
}

func ipfixOf(clock, sequence, domain uint32, sets ...[]byte) []byte {
	body := slices.Concat(sets...)
	return slices.Concat(shorts(ipfix, uint16(16+len(body))), words(clock, sequence, domain), body)
}

func nine(sequence uint32, sets ...[]byte) []byte {
	return slices.Concat(shorts(9, 1), words(1000, now, sequence, 0), slices.Concat(sets...))
}

// templateOf has addresses, packets and bytes, and then the elements. All take four bytes.
func templateOf(setID uint16, elements ...uint16) []byte {
	body := shorts(256, uint16(4+len(elements)))
	for _, element := range append([]uint16{sourceIPv4, destinationIPv4, packets, octets}, elements...) {
		body = append(body, shorts(element, 4)...)
	}
	return set(setID, body)
}

// data is a record of 10 packets and 1,000 bytes.
func data(values ...uint32) []byte {
	return set(256, words(0x0A000001, 0x0A000002, 10, 1000), words(values...))
}

func options(values ...uint16) []byte {
	var fields, record []byte
	for pair := range slices.Chunk(values, 2) {
		fields, record = append(fields, shorts(pair[0], 2)...), append(record, shorts(pair[1])...)
	}
	return append(set(3, shorts(300, uint16(len(values)/2), 1), fields), set(300, record)...)
}

type sink struct {
	*Devices
	now    time.Time
	epochs map[int64]uint64
	all    *report.Report
}

func newSink(rates Rates) *sink {
	return &sink{NewDevices(rates, new(intake.Stats), slog.New(slog.DiscardHandler)), time.Unix(now, 0), map[int64]uint64{}, report.New(intake.Profile)}
}

func (s *sink) take(datagrams ...[]byte) *sink {
	for _, d := range datagrams {
		s.Take(d, router, s.now)
	}
	return s
}

func (s *sink) flush() (tap report.Tap) {
	var ledger intake.Ledger
	s.Cut(s.now)(&ledger)
	for _, page := range ledger.Pages() {
		for _, part := range page.Reports("netflow") {
			r := testbed.Must(report.Unmarshal(testbed.Must(part.Marshal())))
			s.epochs[r.Start.Unix()-now] += r.Totals().Frames
			testbed.Check(s.all.Append(r))
		}
	}
	return append(s.all.Taps, tap)[0]
}

type exportCase struct {
	datagrams [][]byte
	packets   uint64
	found     report.Findings
}

func exportCases() map[string]exportCase {
	one := func(sets ...[]byte) [][]byte { return [][]byte{ipfixOf(now, 0, 1, sets...)} }
	plain, rated := templateOf(2), templateOf(2, samplingInterval)
	five := slices.Concat(shorts(5, 1), words(1000, now, 0, 0), shorts(0, 0x4000|50), words(0x0A000001, 0x0A000002, 0, 0, 10, 1000, 900, 950), make([]byte, 16))
	return map[string]exportCase{
		"version 5":              {[][]byte{five, five}, 500, report.Findings{}},
		"version 5 cut short":    {[][]byte{five[:60]}, 0, report.Findings{Unreadable: 1}},
		"no rate":                {one(plain, data()), 10, report.Findings{Unrated: 1}},
		"a rate in the record":   {one(rated, data(7)), 70, report.Findings{}},
		"a rate in an option":    {one(plain, options(samplingInterval, 100), data()), 1000, report.Findings{}},
		"a rate that comes last": {one(plain, data(), options(packetInterval, 1, packetSpace, 99)), 1000, report.Findings{}},
		"n out of N":             {one(plain, options(samplingSize, 2, samplingPopulation, 5), data()), 25, report.Findings{}},
		"two samplers": {
			one(templateOf(2, samplerID), options(samplerID, 1, samplerInterval, 10), options(samplerID, 2, samplerInterval, 1000), data(1), data(2)), 10_100, report.Findings{},
		},
		"version 9, with a rate for each interface": {
			[][]byte{nine(1, templateOf(0, ingress), set(1, shorts(300, 4, 4, 2, 4, samplingInterval, 4, 0)), set(300, words(1, 10, 2, 1000)), data(1), data(2))}, 10_100, report.Findings{},
		},
		"data before its template": {[][]byte{nine(1, data(3)), nine(2, data(4)), nine(3, templateOf(0, samplingInterval))}, 70, report.Findings{}},
		"two domains with one template id": {
			[][]byte{ipfixOf(now, 0, 1, rated), ipfixOf(now, 0, 2, templateOf(2, ingress, samplingInterval)), ipfixOf(now, 0, 1, data(2)), ipfixOf(now, 0, 2, data(9, 3))}, 50, report.Findings{},
		},
		"a gap, and one that is filled": {
			[][]byte{ipfixOf(now, 0, 1, rated, data(1)), ipfixOf(now, 2, 1, data(1)), ipfixOf(now, 1, 1, data(1)), ipfixOf(now, 8, 1, data(1))}, 40, report.Findings{Gaps: 5},
		},
		"in and out": {
			one(templateOf(2, samplingInterval, ingress, egress, direction), data(1, 1, 2, 1), data(1, 1, 2, 0), data(1, 3, 2, 1)), 20, report.Findings{},
		},
		"both directions, beside a vendor's field of any length": {
			one(set(2, shorts(256, 7, sourceIPv4, 4, destinationIPv4, 4, packets, 4, octets, 4, 0x8000|packets, 4), words(reverseEnterprise), shorts(0x8000|packets, variableLength), words(9),
				shorts(samplingInterval, 1)), set(256, words(1, 2, 10, 1000, 5), []byte{255, 0, 2, 9, 9, 1, 0, 0})), 15, report.Findings{},
		},
		"a clock that is years off": {[][]byte{ipfixOf(1000, 0, 1, templateOf(2, samplingInterval, startSeconds, endSeconds), data(1, 998, 999))}, 10, report.Findings{Retimed: 1}},
		"fields of no length":       {one(set(2, shorts(256, 2, packets, 0, octets, 0)), data()), 0, report.Findings{Unreadable: 1}},
	}
}

func TestExports(t *testing.T) {
	for name, c := range exportCases() {
		if tap := newSink(Rates{}).take(c.datagrams...).flush(); tap.Frames != c.packets || tap.Findings != c.found {
			t.Errorf("%s: %d packets and %+v", name, tap.Frames, tap.Findings)
		}
	}
}

func TestRatesThatTheUserGives(t *testing.T) {
	for want, rates := range map[uint64]Rates{90: {Usual: 2}, 60: {Usual: 2, Of: map[netip.Addr]float64{router.Addr(): 3}}} {
		if tap := newSink(rates).take(ipfixOf(now, 0, 1, templateOf(2, samplingInterval), data(0), data(7))).flush(); tap.Frames != want {
			t.Errorf("%+v gives %d packets", rates, tap.Frames)
		}
	}
}

func TestRecordsWaitForAPromisedRateAndATemplateButNotForEver(t *testing.T) {
	s := newSink(Rates{}).take(ipfixOf(now, 0, 1, templateOf(2, samplerID), data(5), set(999, words(1))))
	if tap := s.flush(); tap.Frames != 0 || len(s.Behind()) != 1 {
		t.Errorf("at first: %d packets, and %v behind", tap.Frames, s.Behind())
	}
	s.take(ipfixOf(now, 2, 1, options(samplerID, 5, samplerInterval, 100)))
	s.now = s.now.Add(time.Hour)
	if tap := s.flush(); tap.Frames != 1000 || tap.Findings.Untemplated != 1 || len(s.Behind()) != 0 || s.all.Totals().Bytes != 100_000 || s.Devices.all != (usage{}) {
		t.Errorf("later: %+v, and it keeps %+v", tap, s.Devices.all)
	}
}

func TestALongFlowIsSpreadOverItsEpochs(t *testing.T) {
	random := rand.New(rand.NewPCG(16, 16))
	for range 300 {
		count, bytes, length, clock := 1+random.Uint32N(1<<random.IntN(20)), 1+random.Uint32(), random.Uint32N(1800), now+random.Uint32N(2)*86400
		record := set(256, words(1, 2, count, bytes, 3, clock-length-4, clock-4))
		s := newSink(Rates{}).take(ipfixOf(clock, 0, 1, templateOf(2, samplingInterval, startSeconds, endSeconds), record))
		if tap := s.flush(); tap.Frames != 3*uint64(count) || tap.Bytes != 3*uint64(bytes) {
			t.Fatalf("%d packets and %d bytes in %d s become %+v", count, bytes, length, tap.Counters)
		}
		for start, got := range s.epochs {
			overlap := float64(min(start+10, -4) - max(start, -4-int64(length)))
			if want := 3 * float64(count) * overlap / float64(length); length > 0 && (float64(got) < want-6 || float64(got) > want+6) {
				t.Fatalf("of %d packets in %d s, the epoch at %d has %d, want %.0f", count, length, start, got, want)
			}
		}
	}
}

func TestAFloodOfTemplatesOrOrphansIsBounded(t *testing.T) {
	s, fields := newSink(Rates{}), slices.Repeat(shorts(ingress, 4), maxFields)
	for i := range uint32(5000) {
		s.take(ipfixOf(now, i, i%300, set(2, shorts(uint16(256+i), maxFields), fields), set(60_000, make([]byte, 60_000))))
	}
	if own := s.usages[router.Addr()]; own.templates > maxTemplates || own.held > maxHeld || own.sessions > maxSessions || s.Untemplated.Load() == 0 {
		t.Errorf("it keeps %+v", own)
	}
	s.Take(ipfixOf(now, 0, 1, templateOf(2, samplingInterval), data(1)), netip.MustParseAddrPort("192.0.2.1:1"), s.now)
	if tap := s.flush(); tap.Frames != 10 {
		t.Errorf("another exporter has %d packets", tap.Frames)
	}
}

func FuzzExports(f *testing.F) {
	for _, c := range exportCases() {
		f.Add(c.datagrams[0], c.datagrams[len(c.datagrams)-1])
	}
	f.Fuzz(func(t *testing.T, first, second []byte) {
		s := newSink(Rates{}).take(first, second)
		var ledger intake.Ledger
		s.now = s.now.Add(time.Hour)
		s.Cut(s.now)(&ledger)
		for _, page := range ledger.Pages()[:min(3, len(ledger.Pages()))] {
			if _, err := report.Unmarshal(testbed.Must(page.Reports("netflow")[0].Marshal())); err != nil {
				t.Error(err)
			}
		}
		if s.Devices.all != (usage{}) {
			t.Errorf("an hour later it keeps %+v", s.Devices.all)
		}
	})
}
