package bench

import (
	"cmp"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/base/simd"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// race runs the loops by turns, and returns the median of each one's nanoseconds a packet.
func race(b *testing.B, loops ...*loop) []float64 {
	rounds := make([][]float64, len(loops))
	for b.Loop() {
		for _, l := range loops {
			l.frames, l.elapsed = 0, 0
		}
		takeTurns(b.Context(), loops, 10*turn)
		for i, l := range loops {
			rounds[i] = append(rounds[i], float64(l.elapsed)/float64(l.frames))
		}
	}
	medians := make([]float64, len(loops))
	for i, values := range rounds {
		medians[i] = slices.Sorted(slices.Values(values))[len(values)/2]
	}
	b.ReportMetric(0, "ns/op")
	return medians
}

func wholePath(memory *synth.Memory, vector string) *loop {
	options := dataplane.DefaultOptions()
	options.Vector = vector
	path := testbed.Must(NewPath(options))
	path.Pass(memory)
	return &loop{step: func() uint64 { return path.Pass(memory) }}
}

func eachWorkload(b *testing.B, run func(*testing.B, *synth.Memory)) {
	for _, workload := range Workloads() {
		b.Run("traffic="+workload.Name, func(b *testing.B) { run(b, workload.Memory()) })
	}
}

func BenchmarkPath(b *testing.B) {
	eachWorkload(b, func(b *testing.B, memory *synth.Memory) {
		var loops []*loop
		for _, level := range simd.Supported() {
			loops = append(loops, wholePath(memory, level.String()))
		}
		costs := race(b, loops...)
		for i, level := range simd.Supported() {
			if b.ReportMetric(1000/costs[i], level.String()+"-Mpps"); i > 0 {
				b.ReportMetric(costs[0]/costs[i], level.String()+"/portable")
			}
		}
	})
}

// stages is the front of the packet path: the source, parsing, hashing, and then a sampler if one is named.
func stages(memory *synth.Memory, count int, sampler string) *loop {
	options := dataplane.DefaultOptions()
	options.Sampler = cmp.Or(sampler, "random")
	parser, hasher, picker := testbed.Must(options.NewParser()), testbed.Must(packet.NewHasher(packet.HasherOptions{})), testbed.Must(options.NewSampler())
	batch, rows := new(packet.Batch), make([]int, packet.MaxBurst)
	return &loop{step: func() uint64 {
		memory.Each(func(burst *packet.Burst) {
			if count > 1 {
				parser.Parse(burst, batch)
			}
			if count > 2 {
				hasher.Hash(batch)
			}
			if sampler != "" {
				picker.Pick(batch.Flow[:batch.Count], rows[:0])
			}
		})
		return uint64(memory.Frames())
	}}
}

var clockSink uint64

// clock is a loop whose "packets" are cycles: each operation waits for the one before. Virtual
// machines seldom have a cycle counter.
func clock() *loop {
	return &loop{step: func() uint64 {
		const turns = 1 << 20
		x := clockSink
		for i := range uint64(turns) {
			x = ((x + i) ^ i) + i
			x = ((x ^ i) + i) ^ i
			x = (x + i) ^ i
		}
		clockSink = x
		return 8 * turns
	}}
}

// Each stage's figure is what it adds to those before it.
func BenchmarkStages(b *testing.B) {
	eachWorkload(b, func(b *testing.B, memory *synth.Memory) {
		costs := race(b, clock(), stages(memory, 1, ""), stages(memory, 2, ""), stages(memory, 3, ""), stages(memory, 3, "sketchflow"), wholePath(memory, "auto"))
		before := 0.0
		for i, name := range []string{"source", "parse", "hash", "sketchflow", "aroma"} {
			b.ReportMetric((costs[i+1]-before)/costs[0], name+"-cycles/packet")
			before = costs[i+1]
		}
		b.ReportMetric(before/costs[0], "cycles/packet")
		b.ReportMetric(1/costs[0], "GHz")
	})
}

func BenchmarkSamplers(b *testing.B) {
	eachWorkload(b, func(b *testing.B, memory *synth.Memory) {
		costs := race(b, stages(memory, 3, "random"), stages(memory, 3, "sketchflow"), stages(memory, 3, "stride"))
		b.ReportMetric(costs[1]/costs[0], "sketchflow/random")
		b.ReportMetric(costs[2]/costs[0], "stride/random")
	})
}

func BenchmarkTwoWorkers(b *testing.B) {
	first, second := wholePath(Workloads()[0].Memory(), "auto"), wholePath(Workloads()[0].Memory(), "auto")
	// Workers do not wait for each other, so each runs for a time rather than for a number of frames.
	forATurn := func(l *loop) (frames uint64) {
		for started := time.Now(); time.Since(started) < 10*turn; {
			frames += l.step()
		}
		return frames
	}
	costs := race(b, &loop{step: func() uint64 { return forATurn(first) }}, &loop{step: func() uint64 {
		var other sync.WaitGroup
		var frames uint64
		other.Go(func() { frames = forATurn(second) })
		own := forATurn(first)
		other.Wait()
		return own + frames
	}})
	b.ReportMetric(1000/costs[1], "Mpps")
	b.ReportMetric(costs[0]/costs[1], "two/one")
}

// Traffic that is hard in some way, against the million flows.
func BenchmarkPatterns(b *testing.B) {
	usual := Workloads()[0]
	insert := func(shim ...byte) func([]byte) {
		return func(frame []byte) {
			copy(frame[12+len(shim):], frame[12:])
			copy(frame[12:], shim)
		}
	}
	for _, pattern := range []struct {
		name    string
		change  func(*synth.Options)
		rewrite func(frame []byte)
	}{
		{name: "all-new", change: func(o *synth.Options) { o.Scan, o.Packets = 1, 1<<23 }},
		{name: "flood", change: func(o *synth.Options) { o.Flows = 1 }},
		{name: "identical", change: func(o *synth.Options) { o.Flood = 1 }},
		{name: "all-sampled", change: func(o *synth.Options) { o.Flows = 8192 }},
		{name: "ipv6", change: func(o *synth.Options) { o.IPv6 = 1 }},
		{name: "ipv6-extensions", change: func(o *synth.Options) { o.IPv6 = 1 }, rewrite: func(frame []byte) { frame[20], frame[54], frame[55] = 60, 17, 0 }},
		{name: "malformed", rewrite: func(frame []byte) { frame[14] = 0x44 }},
		{name: "icmp", rewrite: func(frame []byte) { frame[23] = 1 }},
		{name: "sctp", rewrite: func(frame []byte) { frame[23] = 132 }},
		{name: "fragments", rewrite: func(frame []byte) { frame[21] = 5 }},
		{name: "not-ip", rewrite: func(frame []byte) { frame[13] = 6 }},
		{name: "two-tags", rewrite: func(frame []byte) {
			frame[23] = 17 // UDP, whose header still fits
			insert(0x88, 0xA8, 0, 1, 0x81, 0, 0, 2)(frame)
		}},
		{name: "two-labels", rewrite: func(frame []byte) {
			frame[23] = 17
			insert(0x88, 0x47, 0, 1, 0, 9, 0, 2)(frame)
			frame[20] = 1
		}},
		{name: "mpls", rewrite: func(frame []byte) {
			insert(0x88, 0x47, 0, 1)(frame)
			frame[16] = 1
		}},
	} {
		b.Run("traffic="+pattern.name, func(b *testing.B) {
			hard := usual
			if pattern.change != nil {
				pattern.change(&hard.Traffic)
			}
			memory := hard.Memory()
			memory.Each(func(burst *packet.Burst) {
				for i := 0; pattern.rewrite != nil && i < burst.Count; i++ {
					pattern.rewrite(burst.Frame(i))
				}
			})
			path := testbed.Must(NewPath(dataplane.DefaultOptions()))
			l := &loop{step: func() uint64 { return path.Pass(memory) }}
			if hard.Traffic.Scan > 0 { // each pass is an epoch, or its flows would not be new
				l.between = func() { path.meter.Seal(time.Time{}) }
			}
			costs := race(b, wholePath(usual.Memory(), "auto"), l)
			b.ReportMetric(costs[0]/costs[1], "of-usual")
		})
	}
}
