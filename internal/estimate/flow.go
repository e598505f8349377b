package estimate

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// maxAsked bounds the agents whose own Reports are read to look for one flow.
const maxAsked = 32

// Witness is an agent that saw a flow, and how much of it.
type Witness struct {
	Agent   string   `json:"agent"`
	Packets Estimate `json:"packets"`
	Source  string   `json:"source"`
}

// OneFlow is the answer of the query flow.
type OneFlow struct {
	Meta
	Flow   Flow      `json:"flow"`
	Agents []Witness `json:"agents"` // in the order of Path
	// Path is the taps that most of its sampled packets passed, in order.
	Path []string `json:"path"`
}

// flowKey reads the one flow that a filter names.
func (v *View) flowKey(r Selection) (packet.Key, error) {
	f, have := r.Filter, fieldsOf(v.key)
	usesPorts := len(f.Proto) > 0 && hasPorts(uint8(f.Proto.first()))
	for _, part := range []struct {
		name    string
		field   fields
		missing bool
	}{
		{"src", srcField, len(f.Src) == 0},
		{"dst", dstField, len(f.Dst) == 0},
		{"proto", protoField, len(f.Proto) == 0},
		{"sport", srcPortField, len(f.SrcPort) == 0 && usesPorts},
		{"dport", dstPortField, len(f.DstPort) == 0 && usesPorts},
	} {
		if part.missing && have.covers(part.field) {
			return packet.Key{}, &SelectionError{part.name, "it is needed to name a flow; to add up several, use the query top"}
		}
	}
	return have.narrow(&packet.Key{
		Src: f.Src.first(), Dst: f.Dst.first(), Proto: uint8(f.Proto.first()), SrcPort: f.SrcPort.first(), DstPort: f.DstPort.first(),
	}), v.checkFields(r, "")
}

// sizeOf estimates any flow, even one that no sample has.
func (v *View) sizeOf(key packet.Key) size {
	if e := v.evidenceOf(key); v.perFlowSource() || e.count.held || e.seen.samples+e.hits.count > 0 {
		if s := v.flowSize(e); s.packets.value > 0 || v.perFlowSource() || e.vanished {
			return s
		}
	}
	unseen := v.unseenSize(&key, float64(v.totals.IPBytes)/float64(max(v.totals.Packets(), 1)))
	if v.source == "" && v.plain {
		return v.tightest(v.evidenceOf(key), unseen)
	}
	return unseen
}

func (v *View) evidenceOf(key packet.Key) *evidence {
	if i, found := v.index[key]; found {
		return &v.flows[i]
	}
	return &evidence{key: key}
}

// Flow sizes the one flow that the filter names. own gives an agent's own view, or nil if it has none.
func (v *View) Flow(r Selection, own func(agent string) (*View, error)) (OneFlow, error) {
	key, err := v.flowKey(r)
	if err != nil {
		return OneFlow{}, err
	}
	s := v.sizeOf(key)
	var notes []string
	summed := false
	if s.samples < thin && v.source == "" && v.taps > 1 { // a sum over taps beats a guess
		sharper := v.tightest(v.evidenceOf(key), s)
		if s, summed = sharper, sharper.source != s.source; summed {
			notes = append(notes, summedNote(s.source))
		}
	}
	if s.samples < thin {
		notes = append(notes, fmt.Sprintf("the sample is too thin: it has %.0f of this flow's packets, and agents that saw it may be missing", s.samples))
	}
	// The flow may have been named because a top list had it, so its interval allows for luck too.
	rivals := v.newContest()
	for i := 0; i < len(v.flows) && s.packets.variance > 0 && !v.perFlowSource(); i++ {
		rival := v.bestSize(&v.flows[i])
		rivals.enter(rival.packets, rival.samples)
	}
	fair := fairness{low: v.judgeSize(rivals, s, "packets").low, value: 1}
	g, err := newGrouper(&Selection{Group: "flow", Filter: Filter{Directory: r.Filter.Directory}, Names: r.Names}, v.key)
	if err != nil {
		return OneFlow{}, err
	}
	of := basis{v.Seconds(), v.Packets(), v.Bytes(), "packets"}
	answer := OneFlow{Meta: v.meta(s.source, notes...), Flow: s.flow(g, groupKey{Key: key}, fair, of), Agents: []Witness{}}
	answer.Deduplicated = answer.Deduplicated && !summed
	for _, agent := range v.likelyWitnesses(key) {
		alone, err := own(agent)
		if err != nil {
			return OneFlow{}, err
		} else if alone == nil {
			continue
		}
		if s := alone.sizeOf(key); s.packets.value > 0 {
			answer.Agents = append(answer.Agents, Witness{agent, s.packets.estimate(), s.source})
		}
	}
	if answer.Path = []string{}; v.journeys != nil {
		answer.Path = append(answer.Path, v.journeys().usualRoute(key)...)
	}
	place := func(w Witness) uint {
		return uint(slices.IndexFunc(answer.Path, func(tap string) bool { return tap == w.Agent || strings.HasPrefix(tap, w.Agent+" ") })) // -1 comes last
	}
	slices.SortStableFunc(answer.Agents, func(a, b Witness) int { return cmp.Compare(place(a), place(b)) })
	return answer, nil
}

// likelyWitnesses lists all agents if they are few, and otherwise those that sampled the flow.
func (v *View) likelyWitnesses(key packet.Key) []string {
	var all, sampled []string
	for _, tap := range v.tapList {
		all = append(all, tap.Agent)
		if _, found := slices.BinarySearchFunc(tap.Tally.Flows, key, func(t report.Tallied, k packet.Key) int { return t.Key.Compare(k) }); found {
			sampled = append(sampled, tap.Agent)
		}
	}
	if all = slices.Compact(all); len(all) <= maxAsked {
		return all
	}
	sampled = slices.Compact(sampled)
	return sampled[:min(len(sampled), maxAsked)]
}
