package limits_test

import (
	"math"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/detect/limits"
	"github.com/sketchtap/sketchtap/internal/estimate/sum"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/test/testbed"
)

const epoch = 10 * time.Second

var (
	midnight = time.Date(2026, time.March, 1, 0, 0, 0, 0, time.UTC)
	ours     = netip.MustParsePrefix("192.0.2.0/24")
)

// history has half an hour of hosts whose rates swing, sampled at 1 in 1,000, with no data in the tenth minute.
// extra is what 192.0.2.1 gets on top in an epoch, in packets a second.
func history(r *rand.Rand, extra func(since time.Duration) float64) *record.Table {
	const hosts, flows, weight = 10, 3, 1000
	var tables []*record.Table
	for since := time.Duration(0); since < 30*time.Minute; since += epoch {
		if since/time.Minute == 9 {
			continue
		}
		start, end := midnight.Add(since).UnixNano(), midnight.Add(since+epoch).UnixNano()
		span := record.Span{Start: start, End: end, Since: start, Until: end, Unit: weight - 1}
		t := new(record.Table)
		record.NewRouter(&t.Routes).Route()
		for host := range byte(hosts) {
			rate := 20_000 / float64(1+host) * math.Exp(0.3*r.NormFloat64())
			if host == 1 {
				rate += extra(since)
			}
			for range flows {
				expected := rate * epoch.Seconds() / flows / weight
				packets := weight * max(1, math.Round(expected+math.Sqrt(expected)*r.NormFloat64()))
				one := record.Record{
					Packets: record.Amount{Value: packets, Variance: float32(packets * weight)},
					Bytes:   record.Amount{Value: 500 * packets, Variance: float32(500 * 500 * packets * weight)},
				}
				one.Key = packet.Key{Src: netip.MustParseAddr("198.51.100.1").As16(), Dst: netip.AddrFrom4([4]byte{192, 0, 2, host}).As16(), Proto: 17, SrcPort: uint16(r.Uint32()), DstPort: 443}
				t.Records = append(t.Records, one)
				span.Packets.Add(one.Packets)
				span.Bytes.Add(one.Bytes)
			}
		}
		span.Uncounted = span.Packets.Value
		t.Spans = []record.Span{span}
		tables = append(tables, t)
	}
	return record.Concat(tables...)
}

func suggest(table *record.Table) limits.Suggestion {
	set := record.SetOf(packet.FiveTuple, table)
	all := sum.Traffic{Records: func(record.Want) (*record.Set, error) { return set, nil }}
	survey := limits.NewSurvey(limits.Options{Prefixes: []netip.Prefix{ours}})
	testbed.Must(all.Loads(traffic.Selection{}, record.Dst, survey.Owners, survey.Add))
	return survey.Suggestions()[0]
}

func try(t *testing.T, config detect.Config, table *record.Table) []detect.Event {
	config.Protect = []string{ours.String()}
	rules := testbed.Must(config.Compile(traffic.Directory{}))
	return testbed.Must(rules.Try(t.Context(), record.SetOf(packet.FiveTuple, table), detect.Network)).Events
}

func TestALimitFromThinnedHistoryRaisesNothingInTheWhole(t *testing.T) {
	for seed := range uint64(3) {
		whole := history(rand.New(rand.NewPCG(27, seed)), func(time.Duration) float64 { return 0 })
		finest := suggest(whole)
		for _, spans := range []int{30, 6, 1} {
			thinned := record.Thin(whole, 60*spans, spans)
			s := suggest(thinned)
			config := detect.Config{MaxPPS: int64(s.Packets.Limit), MaxBPS: int64(s.Bits.Limit)}
			if events := append(try(t, config, whole), try(t, config, thinned)...); len(events) > 0 {
				t.Errorf("seed %d, %d spans: %+v raises %+v", seed, spans, config, events)
			}
			if ratio := s.Packets.Limit / finest.Packets.Limit; ratio < 0.5 || ratio > 2 || s.Packets.WithoutOutliers > 0 {
				t.Errorf("seed %d: %d spans give %+v, and all epochs %+v", seed, spans, s.Packets, finest.Packets)
			}
		}
	}
}

func TestATrialHasRealTimesAndKeepsToTheHold(t *testing.T) {
	const flood = 1e6
	whole := history(rand.New(rand.NewPCG(27, 9)), func(since time.Duration) float64 {
		if minute := since / time.Minute; minute == 12 || minute == 13 || minute == 16 {
			return flood
		}
		return 0
	})
	minutes := func(at time.Time) float64 { return at.Sub(midnight).Minutes() }
	for _, table := range []*record.Table{whole, record.Thin(whole, 60*29, 29)} {
		apart := try(t, detect.Config{MaxPPS: 200_000}, table)
		if len(apart) != 2 || minutes(apart[1].Start) != 12 || minutes(apart[1].End) != 14 || minutes(apart[0].Start) != 16 || minutes(apart[0].End) != 17 {
			t.Fatalf("%d spans give %+v", len(table.Spans), apart)
		}
		if rate := apart[0].PacketsPerSecond; apart[0].Victim != "192.0.2.1" || rate.Low > 1.02*flood || rate.High < flood {
			t.Errorf("%d spans give %+v", len(table.Spans), apart[0])
		}
		joined := try(t, detect.Config{MaxPPS: 200_000, Hold: 3 * time.Minute}, table)
		if len(joined) != 1 || minutes(joined[0].Start) != 12 || minutes(joined[0].End) != 17 {
			t.Errorf("with a long hold, %d spans give %+v", len(table.Spans), joined)
		}
	}
	if s := suggest(whole).Packets; s.WithoutOutliers == 0 || s.WithoutOutliers > s.Limit/10 {
		t.Errorf("the floods do not stand out of %+v", s)
	}
}
