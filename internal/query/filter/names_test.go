package filter_test

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/sum"
	"github.com/sketchtap/sketchtap/internal/query/filter"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// renamed is exact traffic between a few hosts whose names change, often within a span.
type renamed struct {
	sum.Traffic
	directory traffic.Directory
	// sent has each packet by itself, with its true time.
	sent []timedPacket
}

type timedPacket struct {
	key packet.Key
	at  int64
}

func newRenamed(r *rand.Rand) *renamed {
	const spans, length, hosts, packets = 6, 1e9, 6, 40
	host := func(i int) netip.Addr { return netip.AddrFrom4([4]byte{192, 0, byte(i % 2), byte(i)}) }
	byPrefix := map[netip.Prefix][]traffic.Assignment{}
	for i := range hosts - 1 {
		prefix := netip.PrefixFrom(host(i), 32)
		for from := int64(0); from < spans*length; {
			until := from + (1+r.Int64N(10))*length/4
			name := []string{"Acme", "Bolt", "Crux", "Dyne"}[r.IntN(4)]
			byPrefix[prefix] = append(byPrefix[prefix], traffic.Assignment{Name: name, Period: traffic.Period{From: from, Until: until}})
			from = until + r.Int64N(2)*length/2
		}
	}
	w := &renamed{directory: traffic.Directory{Names: traffic.NewNames(byPrefix)}}
	table := new(record.Table)
	for span := range int64(spans) {
		start, end := span*length, (span+1)*length
		table.Spans = append(table.Spans, record.Span{Start: start, Since: start, End: end, Until: end, Packets: record.Amount{Value: packets}})
		for range packets {
			key := packet.Key{Src: host(r.IntN(hosts)).As16(), Dst: host(r.IntN(hosts)).As16()}
			w.sent = append(w.sent, timedPacket{key, start + r.Int64N(length)})
			table.Records = append(table.Records, record.Record{Traits: record.Traits{Key: key}, Span: uint32(span), Packets: record.Amount{Value: 1}})
		}
	}
	w.Records = func(record.Want) (*record.Set, error) { return record.SetOf(packet.FiveTuple, table), nil }
	return w
}

func (w *renamed) selection(t *testing.T, text, group string) traffic.Selection {
	t.Helper()
	x, mistake := filter.Parse(text)
	if mistake != nil {
		t.Fatalf("%s: %v", text, mistake)
	}
	return traffic.Selection{Top: 10000, By: "packets", Group: group, Filter: traffic.Filter{Expression: x, Directory: w.directory}}
}

// truth judges each packet at its own instant, where no name is in doubt.
func (w *renamed) truth(f *traffic.Filter, from, until int64) (packets float64) {
	for _, p := range w.sent {
		if from <= p.at && p.at < until && f.OfKey(&p.key, traffic.Instant(p.at)) == traffic.Yes {
			packets++
		}
	}
	return packets
}

func holds(e interval.Estimate, truth float64) bool { return e.Low <= truth && truth <= e.High }

func TestARowEqualsItsFilterAndHoldsTheTruthWhileNamesChange(t *testing.T) {
	r := rand.New(rand.NewPCG(5, 6))
	for range 10 {
		w := newRenamed(r)
		for _, group := range []string{"dst-net", "src-net,dst-net", "src,dst-net", "src-net,proto"} {
			top := testbed.Must(w.Top(w.selection(t, "", group)))
			var total, shared float64
			for _, row := range top.Top {
				total += row.Packets.Value
				if row.Filter == "" {
					shared += row.Packets.Value
					continue
				}
				own := w.selection(t, row.Filter, "")
				picked, truth := testbed.Must(w.Total(own)).Packets, w.truth(&own.Filter, 0, 1e10)
				if picked != row.Packets || !holds(row.Packets, truth) {
					t.Fatalf("%s: %s has %+v, its filter %s picks %+v, and the truth is %v", group, row.Name, row.Packets, row.Filter, picked, truth)
				}
			}
			noted := slices.ContainsFunc(top.Notes, func(note string) bool { return strings.Contains(note, "changed its name") })
			if total != float64(len(w.sent)) || shared == 0 || !noted {
				t.Fatalf("%s: the rows have %v of %d packets, %v are shared, and the notes are %q", group, total, len(w.sent), shared, top.Notes)
			}
		}
	}
}

func TestEachStepOfASeriesHoldsTheTruthWhileNamesChange(t *testing.T) {
	r := rand.New(rand.NewPCG(7, 8))
	for range 10 {
		w := newRenamed(r)
		for _, line := range testbed.Must(w.Series(w.selection(t, "", "dst-net"), 10)).Series {
			if line.Filter == "" {
				continue
			}
			own := w.selection(t, line.Filter, "")
			for step, rate := range line.PacketsPerSecond {
				truth := w.truth(&own.Filter, int64(step)*1e9, int64(step+1)*1e9)
				if !holds(rate, truth) {
					t.Fatalf("%s has %+v in step %d, and the truth is %v", line.Name, rate, step, truth)
				}
			}
		}
	}
}
