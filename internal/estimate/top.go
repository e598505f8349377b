package estimate

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"github.com/sketchtap/sketchtap/packet"
)

// FlowKey names a flow, or a group of them. A field that is left out is empty or zero.
type FlowKey struct {
	Src     string `json:"src"`
	Dst     string `json:"dst"`
	Proto   uint8  `json:"proto"`
	SrcPort uint16 `json:"sport"`
	DstPort uint16 `json:"dport"`
}

func (f fields) name(key packet.Key) FlowKey {
	name := FlowKey{Proto: key.Proto, SrcPort: key.SrcPort, DstPort: key.DstPort}
	if f.covers(srcField) {
		name.Src = key.Src.IP().String()
	}
	if f.covers(dstField) {
		name.Dst = key.Dst.IP().String()
	}
	return name
}

// Key is the flow's key.
func (f FlowKey) Key() packet.Key {
	src, _ := netip.ParseAddr(f.Src) // the zero address, if it is left out
	dst, _ := netip.ParseAddr(f.Dst)
	return packet.Key{Src: src.As16(), Dst: dst.As16(), Proto: f.Proto, SrcPort: f.SrcPort, DstPort: f.DstPort}
}

// Flow is a flow or a group with its size.
type Flow struct {
	FlowKey
	Packets Estimate `json:"packets"`
	Bytes   Estimate `json:"bytes"`
	Source  string   `json:"source"`
	Named
	Rates
}

func (s size) flow(g *grouper, key groupKey, fair fairness, of basis) Flow {
	f := Flow{FlowKey: g.kept.name(key.Key), Packets: fair.apply(s.packets), Bytes: fair.apply(s.bytes), Source: s.source, Named: g.name(key)}
	f.Rates = of.rates(f.Packets, f.Bytes)
	return f
}

// by picks the figure that the parameter by names.
func (s size) by(measure string) figure {
	if measure == "bytes" {
		return s.bytes
	}
	return s.packets
}

// Top is the answer of the query top.
type Top struct {
	Meta
	Group string `json:"group"`
	Top   []Flow `json:"top"`
}

// grouping is the fields of the key that a group keeps.
func (v *View) grouping(r Selection) (kept fields) {
	for name := range strings.SplitSeq(r.Group, ",") {
		if dimensionKindOf(name) == ofKey {
			kept |= cmp.Or(groupings[name], fieldsOf(v.key))
		}
	}
	return kept
}

const repeatNote = "a flow repeats one packet, so nothing tells whether its taps saw the same copies; its interval reaches their sum"

// Top lists the largest flows or groups.
func (v *View) Top(r Selection) (Top, error) {
	if err := v.checkFields(r, ""); err != nil {
		return Top{}, err
	}
	g, err := newGrouper(&r, v.key)
	if err != nil {
		return Top{}, err
	}
	sizes, notes, err := v.groupSizes(&r, g)
	of, basisErr := v.basisOf(r)
	if err := cmp.Or(err, basisErr); err != nil {
		return Top{}, err
	}
	scores, rivals := make(map[groupKey]float64, len(sizes)), v.newContest()
	for key, s := range sizes {
		if value := s.by(r.By).value; value >= 0.5 {
			scores[key] = value
			rivals.enter(s.by(r.By), s.samples)
		}
	}
	keys, fair := highestFairly(scores, r.Top, func(key groupKey) fairness { return v.judgeSize(rivals, sizes[key], r.By) })
	answer, thinRows := Top{Group: r.Group, Top: []Flow{}}, 0
	if r.Group == "flow" && v.key != packet.FiveTuple {
		answer.Group = v.key.String()
	}
	source := fromBoth
	if r.NeedsPackets() {
		source = FromAROMA
	}
	for _, key := range keys {
		if s := sizes[key]; s.repeats && s.packets.above > s.packets.value/4 && v.taps > 1 && !slices.Contains(notes, repeatNote) {
			notes = append(notes, repeatNote)
		}
		answer.Top = append(answer.Top, sizes[key].flow(g, key, fair[key], of))
		if v.sketch(sizes[key].source) != nil {
			source = sizes[key].source
		}
		if sizes[key].samples < thin {
			thinRows++
		}
	}
	answer.Meta = v.meta(source, append(notes, thinNote(thinRows, len(answer.Top))...)...)
	return answer, nil
}

// ordered is the key of a row.
type ordered[K any] interface {
	comparable
	Compare(K) int
}

// highestFairly is highest, once the scores have been lowered by what luck explains of them.
func highestFairly[K ordered[K]](scores map[K]float64, limit int, judge func(K) fairness) ([]K, map[K]fairness) {
	fair := map[K]fairness{}
	for candidates := limit; ; candidates *= 4 {
		for _, key := range highest(scores, candidates) {
			if _, judged := fair[key]; !judged {
				fair[key] = judge(key)
				scores[key] *= fair[key].value
			}
		}
		if keys := highest(scores, limit); !slices.ContainsFunc(keys, func(key K) bool { _, judged := fair[key]; return !judged }) {
			return keys, fair
		}
	}
}

// highest returns the keys of the best scores, best first, and ties in the order of their keys.
func highest[K ordered[K]](scores map[K]float64, limit int) []K {
	values := make([]float64, 0, len(scores))
	for _, score := range scores {
		values = append(values, score)
	}
	if limit = min(limit, len(values)); limit == 0 {
		return nil
	}
	slices.Sort(values)
	var keys []K
	for key, score := range scores {
		if score >= values[len(values)-limit] {
			keys = append(keys, key)
		}
	}
	slices.SortFunc(keys, func(a, b K) int { return cmp.Or(cmp.Compare(scores[b], scores[a]), a.Compare(b)) })
	return keys[:limit]
}
