package testbed

import (
	"fmt"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/synth"
	"github.com/sketchtap/sketchtap/report"
)

// Reports runs traffic through a Meter for each tap, and returns their Reports as those of one epoch.
func Reports(traffic synth.Options, options dataplane.Options) []*report.Report {
	reports := make([]*report.Report, traffic.Taps)
	for tap := range reports {
		options.Agent, options.Input = fmt.Sprint("tap", tap+1), "memory"
		options.SamplerSeed = traffic.Seed*synth.MaxTaps + uint64(tap)
		meter := Must(dataplane.NewMeter(options))
		traffic.Memory(tap, 96).Each(meter.Measure)
		r := meter.Seal()
		r.Start = options.Profile.EpochStart(traffic.Start)
		r.End, r.ID, reports[tap] = r.Start.Add(options.Profile.Epoch), traffic.Seed, r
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
