package query

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/paths"
	"github.com/sketchtap/sketchtap/internal/estimate/sum"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// maxAsked bounds the agents whose own records are read to look for one flow.
const maxAsked = 32

// Witness is an agent that saw a flow, and how much of it.
type Witness struct {
	Agent   string            `json:"agent"`
	Packets interval.Estimate `json:"packets"`
	Source  string            `json:"source"`
}

// OneFlow is the answer of the query flow.
type OneFlow struct {
	estimate.Meta
	Flow   sum.Flow  `json:"flow"`
	Agents []Witness `json:"agents"` // in the order of Path
	// Path is the taps that most of its sampled packets passed, in order.
	Path []string `json:"path"`
}

func oneFlow(ctx context.Context, b Backends, r Request) (answer OneFlow, err error) {
	m, err := b.measure(ctx, r.Scope, r.Source)
	if err != nil {
		return answer, err
	}
	view, err := m.view()
	if err != nil {
		return answer, err
	}
	key, err := r.Filter.FlowKey(view.Key)
	if err != nil {
		return answer, err
	}
	answer.Flow, answer.Meta, err = m.flow(r.Selection, key)
	if err != nil {
		return answer, err
	}
	answer.Path, answer.Agents = paths.UsualRoute(view.PartWith(key), key), []Witness{}
	for _, agent := range likelyWitnesses(view.Taps, key) {
		scope := r.Scope
		scope.Agent = agent
		own, err := b.flowAt(ctx, scope, m.named, r.Selection, key)
		if err != nil {
			return answer, err
		}
		if own.Packets.Value > 0 {
			answer.Agents = append(answer.Agents, Witness{agent, own.Packets, own.Source})
		}
	}
	place := func(w Witness) uint {
		return uint(slices.IndexFunc(answer.Path, func(tap string) bool { return tap == w.Agent || strings.HasPrefix(tap, w.Agent+" ") })) // -1 comes last
	}
	slices.SortStableFunc(answer.Agents, func(a, b Witness) int { return cmp.Compare(place(a), place(b)) })
	return answer, nil
}

func (m *measured) flow(r traffic.Selection, key packet.Key) (sum.Flow, estimate.Meta, error) {
	if err := m.prepare(&r, false); err != nil {
		return sum.Flow{}, estimate.Meta{}, err
	}
	m.looksUp = []packet.Key{key}
	return m.Flow(r)
}

func (b Backends) flowAt(ctx context.Context, scope Scope, source string, r traffic.Selection, key packet.Key) (flow sum.Flow, err error) {
	m, err := b.measure(ctx, scope, source)
	if errors.As(err, new(*traffic.SelectionError)) { // the agent does not run the sketch
		return flow, nil
	}
	if err == nil {
		flow, _, err = m.flow(r, key)
	}
	return flow, err
}

// likelyWitnesses lists all agents if they are few, and otherwise those that picked the flow.
func likelyWitnesses(taps []report.Tap, key packet.Key) []string {
	var all, picked []string
	for _, tap := range taps {
		all = append(all, tap.Agent)
		if slices.ContainsFunc(tap.Tally.Flows, func(t report.Tallied) bool { return t.Key == key }) {
			picked = append(picked, tap.Agent)
		}
	}
	all, picked = slices.Compact(all), slices.Compact(picked)
	if len(all) <= maxAsked {
		return all
	}
	return picked[:min(len(picked), maxAsked)]
}
