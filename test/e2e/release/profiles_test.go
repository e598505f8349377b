package release_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
)

func TestAReleasedStoreAndItsAgentsCarryOnWithAnotherProfile(t *testing.T) {
	if testing.Short() {
		t.Skip("the collector's own tests change each flag on a driven clock")
	}
	t.Parallel()
	eachRelease(t, func(t *testing.T, old release) {
		traffic, data := rig.Packets(20_000), t.TempDir()
		traffic.Taps = 2
		replayMinute := func(c rig.Collector, flags ...[]string) {
			for i, capture := range rig.Generate(t, traffic, 96) {
				own := []string{old.program(t), "agent", "--name", fmt.Sprint("tap", i), "--input", "pcap:" + capture, "--collector", c.Bus, "--rate", "100"}
				rig.Run(t, append(own, flags[i]...)...)
			}
			traffic.Seed++
			traffic.Start = traffic.Start.Add(time.Minute)
		}
		old.program(t) // skips before anything has started
		c := old.startCollector(t, data)
		replayMinute(c, nil, nil)
		c.Stop().Result()

		changed := []string{"--seed", "7", "--slots", "4096", "--epoch", "15s"}
		c = present.startCollector(t, data)
		replayMinute(c, changed, nil)
		replayMinute(c, changed, changed)
		packets := 3 * traffic.Packets
		for _, client := range []release{old, present} {
			got := askWith[query.Summary](t, client, c, "summary").Packets
			if !rig.Near(got.Value, packets, 0.03) || got.Low > 1.01*float64(packets) || got.High < float64(packets) {
				t.Errorf("%d packets come out as %+v", packets, got)
			}
		}
		for _, tap := range askWith[query.Agents](t, present, c, "agents").Agents {
			if tap.Missing > 0 || tap.Profile == 0 {
				t.Errorf("a tap is %+v", tap)
			}
		}
	})
}
