// Package bench measures the packet path on this machine.
package bench

import (
	"context"
	"math"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/base/simd"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/query/render"
	"github.com/sketchtap/sketchtap/packet"
)

// Workload is a pattern of traffic.
type Workload struct {
	Name    string
	Traffic synth.Options
}

// Workloads are about a million small frames each.
func Workloads() []Workload {
	base := synth.Defaults()
	base.Packets, base.FrameSize, base.IPv6 = 1<<20, 64, 0
	million, mix, flood := base, base, base
	million.Uniform, million.Flows = true, 1_000_000
	mix.IPv6, mix.VLAN = 0.3, 0.5
	flood.Uniform, flood.Flows = true, 1
	return []Workload{{"million-flows", million}, {"mix", mix}, {"flood", flood}}
}

// Memory lays the workload out.
func (w Workload) Memory() *synth.Memory { return w.Traffic.Memory(0, 128) }

// Result is one measurement.
type Result struct {
	Workload string  `json:"workload"`
	Path     string  `json:"path"`
	Mpps     float64 `json:"mpps"`
	// Ratio is to the workload's first row.
	Ratio float64 `json:"ratio"`
}

// Results implements render.Tabular.
type Results struct {
	Results []Result `json:"results"`
}

func (r *Results) add(workload string, loops []*loop) {
	rate := func(l *loop) float64 { return float64(l.frames) / l.elapsed.Seconds() / 1e6 }
	for _, l := range loops {
		r.Results = append(r.Results, Result{
			Workload: workload, Path: l.name, Mpps: math.Round(10*rate(l)) / 10, Ratio: math.Round(100*rate(l)/rate(loops[0])) / 100,
		})
	}
}

// Tables implements render.Tabular.
func (r Results) Tables() []render.Table {
	t := render.Table{Columns: []string{"workload", "path", "mpps", "ratio"}}
	for _, result := range r.Results {
		t.Add(render.Text(result.Workload), render.Text(result.Path), render.Number(result.Mpps), render.Number(result.Ratio))
	}
	return []render.Table{t}
}

// Path is one core's packet path, with a sample ring that is emptied on the same core.
type Path struct {
	meter *dataplane.Meter
	ring  *dataplane.Ring
}

// NewPath returns a path with empty sketches.
func NewPath(options dataplane.Options) (*Path, error) {
	options.Samples = dataplane.NewRing(false)
	meter, err := dataplane.NewMeter(options)
	return &Path{meter: meter, ring: options.Samples}, err
}

func (p *Path) measure(burst *packet.Burst) (frames uint64) {
	p.meter.Measure(burst)
	p.ring.Drain(packet.MaxBurst, func(*dataplane.Sample) {})
	return uint64(burst.Count)
}

// Pass measures each burst once, and returns the number of frames.
func (p *Path) Pass(memory *synth.Memory) (frames uint64) {
	memory.Each(func(burst *packet.Burst) { frames += p.measure(burst) })
	return frames
}

// FromMemory runs each workload on each vector path, by turns, for about the given time.
func FromMemory(ctx context.Context, options dataplane.Options, each time.Duration) (Results, error) {
	var results Results
	for _, workload := range Workloads() {
		memory := workload.Memory()
		var loops []*loop
		for _, level := range simd.Supported() {
			options.Vector = level.String()
			path, err := NewPath(options)
			if err != nil || ctx.Err() != nil {
				return results, err
			}
			loops = append(loops, &loop{name: options.Vector, step: func() uint64 { return path.Pass(memory) }})
		}
		takeTurns(ctx, loops, each)
		results.add(workload.Name, loops)
	}
	return results, nil
}
