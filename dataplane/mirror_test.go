package dataplane_test

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func TestAWatchCountsAMirrorsCopiesOnceAndAFloodInFull(t *testing.T) {
	t.Parallel()
	const packets = 40_000
	random := rand.New(rand.NewPCG(27, 1))
	distinct := func(i int) int { return i }
	same := func(int) int { return 0 }
	among := func(pool int) func(int) int { return func(int) int { return random.IntN(pool) } }
	for _, c := range []struct {
		name   string
		serial func(i int) int
		gap    time.Duration
		// links has, for each frame of a packet, the last byte of its source MAC address.
		links []byte
		want  float64
	}{
		{"no mirror", distinct, time.Microsecond, []byte{1}, packets},
		{"a switched mirror", distinct, 50 * time.Microsecond, []byte{1, 1}, packets},
		{"a fast switched mirror", distinct, time.Microsecond, []byte{1, 1}, packets},
		{"a routed mirror", distinct, time.Microsecond, []byte{1, 2}, packets},
		{"a mirror of four ports", distinct, 50 * time.Microsecond, []byte{1, 1, 2, 2}, packets},
		{"one packet", same, 20 * time.Microsecond, []byte{1}, packets},
		{"one packet through a routed mirror", same, 20 * time.Microsecond, []byte{1, 2}, packets},
		{"a hundred packets", among(100), 10 * time.Microsecond, []byte{1}, packets},
		{"some thousand packets", among(4000), time.Microsecond, []byte{1}, packets},
		{"one packet with many link headers", same, 20 * time.Microsecond, []byte{1, 2, 3, 4, 5, 6, 7, 8}, 5 * packets},
	} {
		options := dataplane.DefaultOptions()
		options.Profile.Slots = 64
		options.Watch = dataplane.NewWatch(2, false, 1)
		meter := testbed.Must(dataplane.NewMeter(options))
		key := packet.Key{Src: netip.MustParseAddr("198.51.100.1").As16(), Dst: netip.MustParseAddr("192.0.2.80").As16(), Proto: 17, SrcPort: 1, DstPort: 2}
		counted := 0.0
		const inBurst = 16
		for first := 0; first < packets; first += inBurst {
			var serials [inBurst]int
			for i := range serials {
				serials[i] = c.serial(first + i)
			}
			burst := packet.Burst{Times: new([packet.MaxBurst]int64)}
			for i, serial := range serials {
				p := synth.Packet{Key: key, Serial: rng.Mix(uint64(serial)), Length: 100}
				for _, link := range c.links {
					frame, length := p.AppendFrame(nil, 0, 96)
					frame[11] = link
					burst.Times[burst.Count] = 1e18 + int64(first+i)*int64(c.gap)
					burst.Add(frame, uint32(length))
				}
			}
			meter.Measure(&burst)
			options.Watch.Drain(func(g *dataplane.Glimpse) { counted += float64(g.Weight) })
		}
		t.Logf("%s: %.3f", c.name, counted/c.want)
		if counted < 0.88*c.want || counted > 1.08*c.want {
			t.Errorf("%s: %v packets are counted, want %v", c.name, counted, c.want)
		}
	}
}
