package testbed

import (
	"fmt"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// Reports runs traffic through a Meter for each tap, and returns their Reports as those of one epoch.
func Reports(traffic synth.Options, options dataplane.Options) []*report.Report {
	meters, bursts := make([]*dataplane.Meter, traffic.Taps), make([]packet.Burst, traffic.Taps)
	frames := make([][packet.MaxBurst][]byte, traffic.Taps)
	for tap := range meters {
		options.Agent, options.Input = fmt.Sprint("tap", tap+1), "memory"
		options.SamplerSeed = traffic.Seed*synth.MaxTaps + uint64(tap)
		meters[tap] = Must(dataplane.NewMeter(options))
	}
	for p := range traffic.Traffic() {
		for tap, meter := range meters {
			if burst := &bursts[tap]; p.SeenBy(tap) {
				frame, wire := p.AppendFrame(frames[tap][burst.Count][:0], tap, 96)
				frames[tap][burst.Count] = frame
				if burst.Add(frame, uint32(wire)); burst.Count == packet.MaxBurst {
					meter.Measure(burst)
					burst.Count = 0
				}
			}
		}
	}
	reports := make([]*report.Report, traffic.Taps)
	for tap, meter := range meters {
		meter.Measure(&bursts[tap])
		reports[tap] = meter.Seal(options.Profile.EpochStart(traffic.Start))
		reports[tap].ID = traffic.Seed
	}
	return reports
}

// Network is Reports, merged.
func Network(traffic synth.Options, options dataplane.Options) *report.Report {
	network := report.New(options.Profile)
	for _, r := range Reports(traffic, options) {
		Check(network.Overlay(r))
	}
	return network
}

// F1 scores a set that was found against the true one.
func F1[K comparable](found, truth map[K]bool) float64 {
	right := 0
	for key := range found {
		if truth[key] {
			right++
		}
	}
	return 2 * float64(right) / float64(len(found)+len(truth))
}
