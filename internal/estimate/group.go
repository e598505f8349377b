package estimate

import (
	"github.com/sketchtap/sketchtap/packet"
)

// fields is a set of the fields of a flow's key.
type fields uint8

const (
	srcField fields = 1 << iota
	dstField
	protoField
	srcPortField
	dstPortField

	allFields = srcField | dstField | protoField | srcPortField | dstPortField
)

// groupings maps the parameter group to fields. "flow" is whatever the agents' key has.
var groupings = map[string]fields{
	"src": srcField, "dst": dstField, "pair": srcField | dstField, "proto": protoField,
	"port": protoField | dstPortField, "dport": protoField | dstPortField, "sport": protoField | srcPortField,
}

func fieldsOf(kind packet.KeyKind) fields {
	if kind == packet.FiveTuple {
		return allFields
	}
	return groupings[kind.String()]
}

func (f fields) covers(other fields) bool { return f&other == other }

func (f fields) narrow(key *packet.Key) (narrowed packet.Key) {
	if f.covers(srcField) {
		narrowed.Src = key.Src
	}
	if f.covers(dstField) {
		narrowed.Dst = key.Dst
	}
	if f.covers(protoField) {
		narrowed.Proto = key.Proto
	}
	if f.covers(srcPortField) {
		narrowed.SrcPort = key.SrcPort
	}
	if f.covers(dstPortField) {
		narrowed.DstPort = key.DstPort
	}
	return narrowed
}

// group adds up flows. Those that are well measured count one by one. The rest pool their
// evidence, because a sum of guesses about flows that happened to be sampled would be too high.
type group struct {
	known    size
	rest     hits
	restSeen sightings
}

// wellSampled is how many samples at each tap make a flow's own estimate good enough to add.
const wellSampled = 8

func (e *evidence) wellSampled() bool {
	return e.seen.samples >= wellSampled*float64(max(e.seen.taps, 1))
}

// standsAlone must not depend on a flow's hits, or those left for the pool would be too few.
func (v *View) standsAlone(e *evidence) bool {
	if v.source == "" && e.slot != nil && e.slot.Sightings == e.slot.Packets {
		return true
	}
	return v.source != FromAROMA && e.wellSampled()
}

func (v *View) addTo(g *group, e *evidence) {
	if !v.standsAlone(e) {
		g.rest.add(e.hits)
		g.restSeen.add(e.seen)
		return
	}
	s := v.flowSize(e)
	g.known.packets.add(s.packets)
	g.known.bytes.add(s.bytes)
	g.known.samples += s.samples
}

func (v *View) groupSize(g *group) size {
	total := g.known
	total.source = v.meta(fromBoth).Source
	if v.exact {
		return total
	}
	rest := v.pooledSize(g)
	total.packets.add(rest)
	length := meanLength(g.restSeen, g.rest)
	if length.value == 0 {
		length.value = total.bytes.value / max(total.packets.value, 1)
	}
	total.bytes.add(rest.times(length))
	total.samples += g.rest.count + g.restSeen.samples
	return total
}

func (v *View) pooledSize(g *group) figure {
	if v.source == FromAROMA {
		return v.distinctPackets(g.rest.count)
	}
	copies, copiesVariance := 1.0, 0.0
	if v.taps > 1 && !v.summed() {
		// One typical packet is added to the group's own, which may be none.
		pooled := g.rest
		pooled.add(v.copies.scaled(1 / max(v.copies.count, 1)))
		pooled.count, pooled.copies = max(pooled.count, 1), max(pooled.copies, 1)
		copies, copiesVariance = pooled.meanCopies(0, v.packetScale.Chance)
	}
	rate, value := v.noise.rate, g.restSeen.packets*v.makeUp/copies
	guess := value
	if v.source == "" {
		guess = max(g.restSeen.samples+g.rest.count, 0.5) / (copies/rate/v.makeUp + v.packetScale.Chance)
	}
	// Groups differ in their share of mice, so the make-up is right only on average.
	doubt := guess * (v.makeUp - 1)
	variance := (guess*copies*(rate-1)*v.makeUp*g.restSeen.dispersion()+guess*guess*copiesVariance)/(copies*copies) + doubt*doubt
	sampled := figure{value: value, variance: variance}
	if v.source != "" {
		return sampled
	}
	return v.blend(sampled, g.rest.count, guess).packets
}

// groupSizes sizes the groups of the flows that pass a filter.
func (v *View) groupSizes(r Selection, by fields) map[packet.Key]size {
	sizes, filter := map[packet.Key]size{}, &r.Filter
	if by.covers(fieldsOf(v.key)) {
		for _, e := range v.candidates(filter, r.Top) {
			sizes[e.key] = v.flowSize(e)
		}
		return sizes
	}
	groups := map[packet.Key]*group{}
	for i := range v.flows {
		if e := &v.flows[i]; filter.matches(&e.key) {
			key := by.narrow(&e.key)
			if groups[key] == nil {
				groups[key] = &group{}
			}
			v.addTo(groups[key], e)
		}
	}
	for key, g := range groups {
		sizes[key] = v.groupSize(g)
	}
	return sizes
}

// KeyColumns says which of src, dst, proto, sport and dport a grouping keeps.
func KeyColumns(group string) (kept [5]bool) {
	by, known := groupings[group]
	for i := range kept {
		kept[i] = !known || by.covers(1<<i)
	}
	return kept
}
