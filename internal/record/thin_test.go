package record

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

const (
	customerNet, peerNet, cdnNet = 10, 11, 12
	thinEpoch                    = int64(10 * time.Second)
)

func hostIn(network byte, n int) (addr packet.Addr) {
	binary.BigEndian.PutUint32(addr[12:], uint32(n))
	addr[10], addr[11], addr[12] = 0xff, 0xff, network
	return addr
}

// market is customers, the nth with a share of about 1/n, and their peers.
type market struct {
	records, epochs, customers, peers int
	cdn, outbound                     float64 // shares of the records
}

func (m market) table(seed uint64) *Table {
	random := rand.New(rand.NewPCG(seed, 1))
	t := &Table{}
	for e := range int64(m.epochs) {
		start := (28_333_335*6 + e) * thinEpoch
		t.Spans = append(t.Spans, Span{Start: start, End: start + thinEpoch, Since: start, Until: start + thinEpoch, Unit: 9})
	}
	for i := range m.records {
		r := Record{Span: uint32(i * m.epochs / m.records), Evidence: Picked}
		r.Key.Dst = hostIn(customerNet, int(math.Pow(float64(m.customers+1), random.Float64())))
		r.Key.Src = hostIn(peerNet, random.IntN(m.peers))
		if random.Float64() < m.cdn {
			r.Key.Src = hostIn(cdnNet, 0)
		}
		if random.Float64() < m.outbound {
			r.Key.Src, r.Key.Dst = r.Key.Dst, r.Key.Src
		}
		r.Key.SrcPort, r.Key.DstPort = uint16(random.Uint32()), uint16(random.IntN(3))
		packets, length := math.Round(10/math.Pow(random.Float64(), 0.4)), []float64{64, 500 + 200*random.Float64(), 1500}[r.Key.DstPort]
		r.Packets, r.Bytes = Amount{Value: packets}, Amount{Value: packets * length}
		if i%3 == 0 {
			r.Evidence = Counted
		} else {
			r.Packets.Variance, r.Bytes.Variance = float32(9*packets), float32(9*packets*length*length)
		}
		if r.Key.DstPort == 0 {
			r.Packets.Below, r.Packets.Above = 1, float32(packets)
		}
		t.Records = append(t.Records, r)
	}
	return t
}

func sumWhere(t *Table, match func(*Record) bool) (packets, bytes Amount) {
	for i := range t.Records {
		if r := &t.Records[i]; match(r) {
			packets.Add(r.Packets)
			bytes.Add(r.Bytes)
		}
	}
	return packets, bytes
}

func within(got, want, tolerance float64) bool { return math.Abs(got-want) <= tolerance*math.Abs(want) }

func TestThinnedSumsAreUnbiasedAndKnowTheirVariance(t *testing.T) {
	subsets := map[string]func(*Record) bool{
		"short packets":  func(r *Record) bool { return r.Key.DstPort == 0 && r.Key.SrcPort%4 == 0 },
		"long packets":   func(r *Record) bool { return r.Key.DstPort == 2 && r.Key.SrcPort%4 == 0 },
		"some ports":     func(r *Record) bool { return r.Key.SrcPort%10 == 0 },
		"some peers":     func(r *Record) bool { return r.Key.Src[12] == peerNet && r.Key.Src[15] < 20 },
		"part of a host": func(r *Record) bool { return r.Key.Dst == hostIn(customerNet, 2) && r.Key.SrcPort%5 == 0 },
	}
	const draws = 600
	whole := market{records: 1500, epochs: 6, customers: 60, peers: 1 << 20, cdn: 0.2, outbound: 0.3}.table(1)
	var thinned []*Table
	for draw := range draws {
		other := *whole
		other.Spans = slices.Clone(whole.Spans)
		for i := range other.Spans {
			other.Spans[i].Start += int64(draw) * int64(time.Hour)
		}
		thinned = append(thinned, Thin(Thin(&other, 600, 2), 200, 1))
	}
	for name, match := range subsets {
		for which, unit := range []string{"packets", "bytes"} {
			amountOf := func(table *Table) Amount {
				packets, bytes := sumWhere(table, match)
				return []Amount{packets, bytes}[which]
			}
			want := amountOf(whole)
			var bias, squares, claimed, below, above float64
			for _, table := range thinned {
				got := amountOf(table)
				bias += (got.Value - want.Value) / draws
				squares += (got.Value - want.Value) * (got.Value - want.Value) / draws
				claimed += float64(got.Variance+got.Thinning-want.Variance) / draws
				below += float64(got.Below) / draws
				above += float64(got.Above) / draws
			}
			if math.Abs(bias) > 4*math.Sqrt(squares/draws) {
				t.Errorf("%s, %s: off by %.0f of %.0f on average", name, unit, bias, want.Value)
			}
			// Errors within a stratum partly cancel, which a sum of variances cannot know.
			if claimed < 0.85*squares || claimed > 2*squares {
				t.Errorf("%s, %s: the variance is said to grow by %.2f of what it does", name, unit, claimed/squares)
			}
			if !within(below, float64(want.Below), 0.15) || !within(above, float64(want.Above), 0.15) {
				t.Errorf("%s, %s: bounds of -%.0f and +%.0f on average, want %+v", name, unit, below, above, want)
			}
		}
	}
}

func TestThinningKeepsEveryCustomersSums(t *testing.T) {
	for name, m := range map[string]market{
		"destinations":            {peers: 1 << 20},
		"sources":                 {peers: 1 << 20, outbound: 1},
		"both ways, beside a CDN": {peers: 1 << 20, outbound: 0.5, cdn: 0.3},
		"sources, peers recur":    {peers: 10_000, outbound: 1},
		"a few large peers":       {peers: 40},
	} {
		m.records, m.epochs, m.customers = 40_000, 12, 100
		whole := m.table(2)
		once := Thin(whole, 3000, 2)
		for _, thin := range []*Table{once, Thin(once, 1000, 1)} {
			for _, end := range []End{Src, Dst} {
				want, got := customerSums(whole, end), customerSums(thin, end)
				for addr, w := range want {
					g := got[addr]
					if !within(g[0].Value, w[0].Value, 1e-9) || !within(g[1].Value, w[1].Value, 1e-9) ||
						!within(float64(g[0].Variance), float64(w[0].Variance), 1e-3) || g[0].Thinning != 0 {
						t.Fatalf("%s, %d records: %v has %+v, want %+v", name, len(thin.Records), addr.IP(), g, w)
					}
				}
			}
		}
	}
}

// In a short span a small customer has a record or two, and many peers of larger customers are larger than it.
func TestPeersDoNotCrowdOutSmallCustomers(t *testing.T) {
	for end, outbound := range map[End]float64{Dst: 0, Src: 1} {
		whole := market{records: 8000, epochs: 1, customers: 400, peers: 1 << 22, outbound: outbound}.table(8)
		want, got, moved := customerSums(whole, end), customerSums(Thin(whole, 1600, 1), end), 0
		for addr := range want {
			if !within(got[addr][0].Value, want[addr][0].Value, 1e-9) {
				moved++
			}
		}
		if moved > len(want)/100 {
			t.Errorf("the sums of %d of %d customers have moved", moved, len(want))
		}
	}
}

func TestACustomersLargePeerKeepsItsSumToo(t *testing.T) {
	whole := market{records: 10_000, epochs: 1, customers: 5, peers: 1 << 20, cdn: 0.1}.table(6)
	fromCDN := func(r *Record) bool { return r.Key.Src[12] == cdnNet }
	want, _ := sumWhere(whole, fromCDN)
	got, _ := sumWhere(Thin(whole, 500, 1), func(r *Record) bool { return fromCDN(r) && r.exactEnds() == Src|Dst })
	if !within(got.Value, want.Value, 1e-9) {
		t.Errorf("%.0f packets are kept at both ends, want %.0f", got.Value, want.Value)
	}
}

// customerSums are packets and bytes, as a question about one end alone sees them.
func customerSums(t *Table, end End) map[packet.Addr][2]Amount {
	sums := map[packet.Addr][2]Amount{}
	for _, r := range t.Records {
		addr := *r.address(end)
		if addr[12] != customerNet {
			continue
		}
		if r.Keeps&end != 0 {
			r.Packets.Thinning, r.Bytes.Thinning = 0, 0
		}
		sum := sums[addr]
		sum[0].Add(r.Packets)
		sum[1].Add(r.Bytes)
		sums[addr] = sum
	}
	return sums
}

// A host can be too small for a stratum at first and get one later, when its sum has already moved.
func TestAHostsVarianceIsHonestAfterThinningTwice(t *testing.T) {
	var squares, claimed float64
	for seed := range uint64(20) {
		whole := market{records: 6000, epochs: 12, customers: 150, peers: 1 << 20}.table(seed)
		got := customerSums(Thin(Thin(whole, 1200, 12), 600, 1), Dst)
		for addr, want := range customerSums(whole, Dst) {
			off := got[addr][0].Value - want[0].Value
			squares += off * off
			claimed += float64(got[addr][0].Variance + got[addr][0].Thinning - want[0].Variance)
		}
	}
	if !within(claimed, squares, 0.25) {
		t.Errorf("the variance is said to grow by %.2f of what it does", claimed/squares)
	}
}

func TestThinKeepsItsLimitsAndTotals(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 3))
	for seed := range uint64(300) {
		m := market{records: 1 + random.IntN(600), epochs: 1 + random.IntN(40), customers: 1 + random.IntN(200), peers: 1 << random.IntN(12), outbound: random.Float64()}
		whole, untouched := m.table(seed), m.table(seed)
		for i := 0; i < m.records && seed%2 == 0; i += 7 {
			whole.Records[i].Packets, whole.Records[i].Bytes = Amount{Above: 5}, Amount{}
			untouched.Records[i] = whole.Records[i]
		}
		limit, spans := minSpanRecords+random.IntN(1<<random.IntN(10)), 1+random.IntN(20)
		thin := Thin(whole, limit, spans)
		if len(thin.Records) > limit || len(thin.Spans) > spans {
			t.Fatalf("seed %d: %d records in %d spans, want at most %d in %d", seed, len(thin.Records), len(thin.Spans), limit, spans)
		}
		if !reflect.DeepEqual(whole, untouched) || !reflect.DeepEqual(thin, Thin(whole, limit, spans)) || !reflect.DeepEqual(thin, Thin(thin, limit, spans)) {
			t.Fatalf("seed %d: the input changed, or thinning again gave another table", seed)
		}
		for i, span := range thin.Spans {
			packets, bytes := sumWhere(thin, func(r *Record) bool { return int(r.Span) == i })
			wantPackets, wantBytes := sumWhere(whole, func(r *Record) bool {
				return whole.Spans[r.Span].Start >= span.Start && whole.Spans[r.Span].End <= span.End
			})
			if !within(packets.Value, wantPackets.Value, 1e-9) || !within(bytes.Value, wantBytes.Value, 1e-9) {
				t.Fatalf("seed %d: span %d has %v and %v, want %v and %v", seed, i, packets, bytes, wantPackets, wantBytes)
			}
		}
	}
}

func TestThinJoinsSpansByTheClockAndSaysWhatItMayHide(t *testing.T) {
	whole := market{records: 6000, epochs: 20, customers: 10, peers: 1 << 20}.table(4)
	for i := range whole.Spans {
		whole.Spans[i].Start += 2 * thinEpoch
		whole.Spans[i].End += 2 * thinEpoch
	}
	thin := Thin(whole, 400, 5)
	var seconds []int64
	for _, span := range thin.Spans {
		seconds = append(seconds, (span.End-span.Start)/1e9)
	}
	if !slices.Equal(seconds, []int64{40, 60, 60, 40}) || len(thin.Records) < 360 {
		t.Errorf("%d records in spans of %v s", len(thin.Records), seconds)
	}
	all := Join(thin.Spans)
	packets, _ := sumWhere(whole, func(*Record) bool { return true })
	counted, _ := sumWhere(whole, func(r *Record) bool { return r.Evidence == Counted })
	if all.Unit < packets.Value/400 || !within(all.Uncounted, counted.Value, 0.05) {
		t.Errorf("a sample stands for %.0f of %.0f packets, and %.0f of %.0f are no longer counted", all.Unit, packets.Value, all.Uncounted, counted.Value)
	}
}

func TestConcatAndThinMergeRecordsByTheirTaps(t *testing.T) {
	tableOf := func(start int64, taps ...string) *Table {
		return &Table{
			Routes: Routes{Taps: taps, Hops: [][]report.Hop{{{Tap: 0}}, {{Tap: 1}}}},
			Spans:  []Span{{Start: start, End: start + 1}},
			Records: []Record{
				{Traits: Traits{Route: 0}, Evidence: Counted, Packets: Amount{Value: 1}},
				{Traits: Traits{Route: 1}, Evidence: Picked, Packets: Amount{Value: 10, Variance: 90}},
			},
		}
	}
	thin := Thin(Concat(tableOf(1, "a", "b"), nil, tableOf(2, "b", "c")), 100, 1)
	got := map[string]Amount{}
	for _, r := range thin.Records {
		got[thin.Taps[thin.Hops[r.Route][0].Tap]] = r.Packets
	}
	want := map[string]Amount{"a": {Value: 1}, "b": {Value: 11, Variance: 90}, "c": {Value: 10, Variance: 90}}
	if !reflect.DeepEqual(got, want) || len(thin.Records) != 3 || thin.Records[1].Evidence != Counted|Picked {
		t.Errorf("got %+v", thin)
	}
}

func TestConcatPutsSpansInOrder(t *testing.T) {
	at := func(start int64) *Table {
		return &Table{Spans: []Span{{Start: start}}, Records: []Record{{Packets: Amount{Value: float64(start)}}}}
	}
	all := Concat(at(2), at(0), at(1))
	for _, r := range all.Records {
		if r.Span != uint32(r.Packets.Value) || all.Spans[r.Span].Start != int64(r.Span) {
			t.Errorf("the record of time %v lies in span %d of %+v", r.Packets.Value, r.Span, all.Spans)
		}
	}
}

func BenchmarkThin(b *testing.B) {
	whole := market{records: 480_000, epochs: 12, customers: 4096, peers: 1 << 24}.table(5)
	for b.Loop() {
		Thin(whole, 60_000, 2)
	}
	b.ReportMetric(float64(b.N*len(whole.Records))/b.Elapsed().Seconds(), "records/s")
}
