package report

import (
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/base/order"
	"github.com/sketchtap/sketchtap/internal/base/rng"
)

// Trimmed returns the tally cut down to at most limit flows. It keeps the largest. A fair tally stays
// so, by giving a quarter of its room to flows that are drawn from the rest and stand for them all.
func (t Tally) Trimmed(limit int) Tally {
	if len(t.Flows) <= limit {
		return t
	}
	t.dropEvicted() // they are of no use without all of the flows
	largest := limit
	if t.Drawn = t.Fair() && limit >= 4; t.Drawn {
		largest -= limit / 4
	}
	ceilings := make([]uint64, len(t.Flows))
	for i := range t.Flows {
		ceilings[i] = t.Flows[i].Packets + t.Flows[i].Missed
	}
	order.Highest(ceilings, largest+1)
	cut := slices.Min(ceilings[:largest+1])

	var draw lottery
	if t.Drawn {
		draw = newLottery(t.Flows, cut, limit/4)
	}
	kept := make([]Tallied, 0, limit)
	for _, flow := range t.Flows {
		if flow.Packets+flow.Missed > cut || t.Drawn && draw.wins(&flow) {
			kept = append(kept, flow)
		}
	}
	t.Flows, t.Floor = kept, max(t.Floor, cut)
	return t
}

// lottery keeps each flow with a chance in proportion to its packets, by stepping through them all.
type lottery struct {
	step, next uint64
}

// newLottery is for the flows at or below the cut, and has at most so many winners.
func newLottery(flows []Tallied, cut uint64, winners int) lottery {
	weights := make([]uint64, 0, len(flows))
	var sum uint64
	for i := range flows {
		if f := &flows[i]; f.Packets+f.Missed <= cut {
			weights, sum = append(weights, f.Packets+f.Others), sum+f.Packets+f.Others
		}
	}
	slices.Sort(weights)
	// The same tally must give the same draw, and another an unrelated one.
	source := rng.Source(rng.Mix(sum) + rng.Mix(flows[0].Bytes+uint64(len(flows))))
	for last := len(weights) - 1; winners > 1 && last > 0 && weights[last] > sum/uint64(winners); last-- { // it is sure to win
		sum, winners = sum-weights[last], winners-1
	}
	step := sum/uint64(winners) + 1
	return lottery{step: step, next: source.Below(step)}
}

// wins gives a winner the packets and bytes of those that lost.
func (l *lottery) wins(flow *Tallied) bool {
	weight := flow.Packets + flow.Others
	switch {
	case weight >= l.step:
		return true
	case weight <= l.next:
		l.next -= weight
		return false
	}
	l.next += l.step - weight
	bytes := math.Round(float64(flow.Bytes+flow.OtherBytes) / float64(weight) * float64(l.step))
	flow.Others, flow.OtherBytes = l.step-flow.Packets, max(uint64(bytes), flow.Bytes)-flow.Bytes
	return true
}
