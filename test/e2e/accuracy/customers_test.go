package accuracy_test

import (
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
)

// This is eval's experiment "customers" with a 64th of its slots and of its packets a second, for four minutes.
func TestEveryClassOfCustomerBeatsSFlow(t *testing.T) {
	for _, c := range []struct{ taps, rate int }{{1, 100}, {3, 1000}} {
		t.Run(fmt.Sprintf("%d taps at 1 in %d", c.taps, c.rate), func(t *testing.T) {
			t.Parallel()
			traffic := rig.Packets(375_000)
			traffic.Customers, traffic.Taps, traffic.Duration = 256, c.taps, 4*time.Minute
			captures, truth := rig.Generate(t, traffic, 64), map[string]float64{}
			for key, size := range traffic.Truth() {
				truth[key.Dst.IP().String()] += float64(size.Packets)
			}
			measure, question := []string{"--rate", fmt.Sprint(c.rate), "--slots", "256"}, []string{"top", "--group", "dst", "--top", "256"}
			collector := rig.StartCollector(t, t.TempDir())
			rig.ReplayTaps(t, collector.Bus, captures, measure...)

			for name, command := range map[string][]string{
				"analyze":   slices.Concat([]string{"analyze", "--query"}, question, measure, []string{"--sampler-seed", "1"}, captures),
				"collector": slices.Concat([]string{"query"}, question, []string{"--url", collector.URL}),
			} {
				estimates := map[string]float64{}
				for _, row := range rig.Ask[query.Top](t, command...).Top {
					estimates[row.Dst] = row.Packets.Value
				}
				for _, class := range [][2]int{{1, 64}, {65, 256}} {
					var squares float64 // each in units of sFlow's variance
					for n := class[0]; n <= class[1]; n++ {
						customer := synth.Customer(n).String()
						off := estimates[customer] - truth[customer]
						squares += off * off / (truth[customer] * float64(c.rate-1))
					}
					ratio := math.Sqrt(squares / float64(class[1]-class[0]+1))
					t.Logf("%s: customers %v have %.2f of sFlow's error", name, class, ratio)
					if math.IsNaN(ratio) || ratio > 0.7 {
						t.Error("that is too much")
					}
				}
			}
		})
	}
}
