package reconcile

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// maxAsked bounds the agents whose own Reports are read to look for one flow.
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
	Flow   Flow      `json:"flow"`
	Agents []Witness `json:"agents"` // in the order of Path
	// Path is the taps that most of its sampled packets passed, in order.
	Path []string `json:"path"`
}

// flowKey reads the one flow that a filter names.
func (v *View) flowKey(r traffic.Selection) (packet.Key, error) {
	f, have := r.Filter, traffic.FieldsOf(v.Key)
	usesPorts := len(f.Proto) > 0 && traffic.HasPorts(uint8(f.Proto.First()))
	for _, part := range []struct {
		name    string
		field   traffic.Fields
		missing bool
	}{
		{"src", traffic.SrcField, len(f.Src) == 0},
		{"dst", traffic.DstField, len(f.Dst) == 0},
		{"proto", traffic.ProtoField, len(f.Proto) == 0},
		{"sport", traffic.SrcPortField, len(f.SrcPort) == 0 && usesPorts},
		{"dport", traffic.DstPortField, len(f.DstPort) == 0 && usesPorts},
	} {
		if part.missing && have.Covers(part.field) {
			return packet.Key{}, &traffic.SelectionError{Name: part.name, Problem: "it is needed to name a flow; to add up several, use the query top"}
		}
	}
	return have.Narrow(&packet.Key{
		Src: f.Src.First(), Dst: f.Dst.First(), Proto: uint8(f.Proto.First()), SrcPort: f.SrcPort.First(), DstPort: f.DstPort.First(),
	}), v.CheckFields(r, "")
}

// sizeOf estimates any flow, even one that no sample has.
func (v *View) sizeOf(key packet.Key) Size {
	if e := v.evidenceOf(key); v.perFlowSource() || e.Count.Held || e.Seen.Samples+e.Hits.Count > 0 {
		if s := v.FlowSize(e); s.Packets.Value > 0 || v.perFlowSource() || e.Vanished {
			return s
		}
	}
	unseen := v.unseenSize(&key, float64(v.Summed.IPBytes)/float64(max(v.Summed.Packets(), 1)))
	if v.Chosen == "" && v.Plain {
		return v.tightest(v.evidenceOf(key), unseen)
	}
	return unseen
}

func (v *View) evidenceOf(key packet.Key) *evidence {
	if i, found := v.Index[key]; found {
		return &v.Evidence[i]
	}
	return &evidence{Key: key}
}

// OneFlow sizes the one flow that the filter names. own gives an agent's own view, or nil if it has none.
func (v *View) OneFlow(r traffic.Selection, path func(packet.Key) []string, own func(agent string) (*View, error)) (OneFlow, error) {
	key, err := v.flowKey(r)
	if err != nil {
		return OneFlow{}, err
	}
	s := v.sizeOf(key)
	var notes []string
	summed := false
	if s.Samples < estimate.Thin && v.Chosen == "" && v.PointCount > 1 { // a sum over taps beats a guess
		sharper := v.tightest(v.evidenceOf(key), s)
		if s, summed = sharper, sharper.source != s.source; summed {
			notes = append(notes, estimate.SummedNote(s.source))
		}
	}
	if s.Samples < estimate.Thin {
		notes = append(notes, fmt.Sprintf("the sample is too thin: it has %.0f of this flow's packets, and agents that saw it may be missing", s.Samples))
	}
	// The flow may have been named because a top list had it, so its interval allows for luck too.
	rivals := v.newContest()
	for i := 0; i < len(v.Evidence) && s.Packets.Variance > 0 && !v.perFlowSource(); i++ {
		rival := v.bestSize(&v.Evidence[i])
		rivals.Enter(rival.Packets, rival.Samples)
	}
	fair := interval.Fairness{Low: v.judgeSize(rivals, s, "packets").Low, Value: 1}
	g, err := traffic.NewGrouper(&traffic.Selection{Group: "flow", Filter: traffic.Filter{Directory: r.Filter.Directory}, Names: r.Names}, v.Key)
	if err != nil {
		return OneFlow{}, err
	}
	of := interval.Basis{Seconds: v.Seconds(), Packets: v.Packets(), Bytes: v.Bytes(), By: "packets"}
	answer := OneFlow{Meta: v.Describe(s.source, notes...), Flow: s.flow(g, traffic.GroupKey{Key: key}, fair, of), Agents: []Witness{}}
	answer.Deduplicated = answer.Deduplicated && !summed
	for _, agent := range v.likelyWitnesses(key) {
		alone, err := own(agent)
		if err != nil {
			return OneFlow{}, err
		} else if alone == nil {
			continue
		}
		if s := alone.sizeOf(key); s.Packets.Value > 0 {
			answer.Agents = append(answer.Agents, Witness{agent, s.Packets.Estimate(), s.source})
		}
	}
	answer.Path = path(key)
	place := func(w Witness) uint {
		return uint(slices.IndexFunc(answer.Path, func(tap string) bool { return tap == w.Agent || strings.HasPrefix(tap, w.Agent+" ") })) // -1 comes last
	}
	slices.SortStableFunc(answer.Agents, func(a, b Witness) int { return cmp.Compare(place(a), place(b)) })
	return answer, nil
}

// likelyWitnesses lists all agents if they are few, and otherwise those that sampled the flow.
func (v *View) likelyWitnesses(key packet.Key) []string {
	var all, sampled []string
	for _, tap := range v.Taps {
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
