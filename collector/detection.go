package collector

import (
	"context"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/detect/event"
	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/store"
	"github.com/sketchtap/sketchtap/report"
)

func (c *Collector) newJudge(rules *detect.Rules) *event.Judge {
	unended := func() []detect.Finding { return c.events.book.Unended() }
	return event.NewJudge(event.JudgeOptions{Rules: rules, Found: c.found, Unended: unended, MaxLanes: store.MaxProfiles}, time.Now())
}

func (c *Collector) noteReport(label bus.Label, at time.Time) {
	arrival := event.Arrival{Agent: label.Agent, Input: label.Input, Start: label.Start, Length: label.Length, Replay: label.Replay, At: at}
	c.judge.Arrived(arrival, time.Now())
}

func (c *Collector) judgeExports(protocol, device string, traffic *report.Digest) {
	timing := detect.OfSFlow
	if protocol == estimate.FromNetFlow {
		timing = detect.OfNetFlow
	}
	c.judge.AddExports(protocol, timing, device, traffic, time.Now())
}

func (c *Collector) judgeEpochs(ctx context.Context) error {
	read := func(start int64, length time.Duration) (*detect.Epoch, error) {
		view, err := c.store.View(ctx, query.Scope{From: start, To: start + int64(length), Epoch: length})
		if err != nil || view.Start().UnixNano() != start || view.Seconds() > 1.5*length.Seconds() { // there may be only its rollup
			return nil, err
		}
		return detect.EpochOf(view), nil
	}
	return c.judge.Run(event.Epochs{Spread: c.store.Spread, Read: read}, time.Now())
}
