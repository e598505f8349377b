package bench_test

import (
	"testing"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/bench"
	"github.com/sketchtap/sketchtap/internal/simd"
)

func BenchmarkPath(b *testing.B) {
	for _, workload := range bench.Workloads() {
		b.Run("traffic="+workload.Name, func(b *testing.B) {
			memory := workload.Memory()
			for _, level := range simd.Supported() {
				b.Run("vector="+level.String(), func(b *testing.B) {
					options := dataplane.DefaultOptions()
					options.Vector = level.String()
					path, err := bench.NewPath(options)
					if err != nil {
						b.Fatal(err)
					}
					b.ReportAllocs()
					var frames uint64
					for b.Loop() {
						frames += path.Pass(memory)
					}
					b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(frames), "ns/packet")
				})
			}
		})
	}
}
