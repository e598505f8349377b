package collector

import (
	"context"
	"sync"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/service/metrics"
)

// maxHopSeries bounds the hops that have series. Those in trouble come first, and then the busiest.
const maxHopSeries = 200

// minutePaths keeps the paths of a large network's last whole minute, which take seconds to trace, for the scrapes that follow.
type minutePaths struct {
	lock  sync.Mutex
	scope query.Scope
	paths query.Paths
}

func (m *minutePaths) get(ctx context.Context, a *asker) query.Paths {
	m.lock.Lock()
	defer m.lock.Unlock()
	if m.scope == a.scope {
		return m.paths
	}
	paths := ask[query.Paths](ctx, a, "paths")
	if a.err == nil {
		m.scope, m.paths = a.scope, paths
	}
	return paths
}

func describeHops(page metrics.Page, a *asker, paths query.Paths) error {
	if a.err != nil {
		return a.err
	}
	for _, hop := range paths.Hops[:min(len(paths.Hops), maxHopSeries)] {
		page := page.With("from", hop.From).With("to", hop.To)
		page.Gauge("hop_bits_per_second", "What set out from one tap for the next in the last minute.", hop.BitsPerSecond.Value)
		page.Flag("hop_stopped", "Whether flows that used to cross the hop now reach no further tap.", !hop.Stopped.IsZero())
		for bound, share := range map[string]float64{"estimate": hop.Loss.Value, "low": hop.Loss.Low, "high": hop.Loss.High} {
			page.With("bound", bound).Gauge("hop_loss_ratio", "The share of that which did not arrive, and its 95% interval.", share)
		}
		if d := hop.Delay; d != nil {
			for quantile, seconds := range map[string]float64{"0.5": d.Median, "0.99": d.P99} {
				page.With("quantile", quantile).Gauge("hop_delay_seconds", "How long it took.", seconds)
			}
		}
	}
	looping := 0.0
	for _, loop := range paths.Loops {
		looping = max(looping, loop.Packets.Value/paths.Seconds)
	}
	page.Gauge("hops", "Pairs of taps that traffic passed in a row in the last minute.", float64(len(paths.Hops)))
	page.Gauge("looping_packets_per_second", "Packets that went round a loop in the last minute, at the tap that saw most.", looping)
	return nil
}
