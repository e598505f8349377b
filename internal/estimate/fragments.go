package estimate

import (
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
)

// Later fragments have no ports, so they are a flow of their own. That flow and those of the first
// fragments between the same hosts are one family, which takes the word of the same points.

func (s *survey) isLaterFragments(flow int) bool {
	key := &s.flows[flow].key
	return traffic.HasPorts(key.Proto) && key.SrcPort == 0 && key.DstPort == 0
}

func (s *survey) chooseForFragments() {
	families := map[packet.Key][]int{}
	for i := range s.flows {
		if s.isLaterFragments(i) && s.files[i].enough() {
			families[s.flows[i].key] = []int{i}
		}
	}
	if len(families) == 0 {
		return
	}
	var heads []packet.Key
	for i := range s.flows {
		key := s.flows[i].key
		key.SrcPort, key.DstPort = 0, 0
		switch family := families[key]; {
		case family == nil:
		case family[0] == i:
			heads = append(heads, key)
		case s.mayBeFirstFragments(&s.files[i], &s.files[family[0]]):
			families[key] = append(family, i)
		}
	}
	for _, key := range heads {
		s.chooseForFamily(families[key])
	}
}

// mayBeFirstFragments rules out a flow that goes another way, or is seen there in one piece.
func (s *survey) mayBeFirstFragments(d, later *dossier) bool {
	return !d.enough() || slices.ContainsFunc(later.witnesses, func(at witness) bool {
		w := d.find(at.point)
		return w != nil && (w.fragmented || w.samples < wellSampled/2)
	})
}

func (s *survey) chooseForFamily(members []int) {
	family, later := dossier{counted: true}, &s.files[members[0]]
	var volumes []volume
	witnessed := false
	for _, member := range members {
		d := &s.files[member]
		family.samples, family.counted = append(family.samples, d.samples...), family.counted && d.counted
		witnessed = witnessed || d != later && (d.counted || slices.ContainsFunc(d.witnesses, func(w witness) bool { return w.samples+w.tally.samples >= wellSampled/2 }))
		for i := range d.witnesses {
			w, own := &d.witnesses[i], s.volumeOf(d, &d.witnesses[i])
			sum := family.witness(w.point)
			if sum.samples == 0 {
				sum.first, sum.last = w.first, w.last
			} else if w.samples > 0 {
				sum.first, sum.last = min(sum.first, w.first), max(sum.last, w.last)
			}
			sum.samples, sum.sampledBytes, sum.fragmented = sum.samples+w.samples, sum.sampledBytes+w.sampledBytes, sum.fragmented || d == later
			at := slices.IndexFunc(family.witnesses, func(other witness) bool { return other.point == w.point })
			volumes = append(volumes, make([]volume, len(family.witnesses)-len(volumes))...)
			volumes[at] = volume{volumes[at].packets + own.packets, volumes[at].bytes + own.bytes, volumes[at].variance + own.variance}
		}
	}
	if !witnessed && len(family.samples)-len(later.samples) < wellSampled { // nothing shows where the whole packets went
		return
	}
	left := s.choose(&family, kindOf(&s.flows[members[0]].key), volumes)
	for _, member := range members {
		d := &s.files[member]
		for i := range d.witnesses {
			d.witnesses[i].dropped = family.find(d.witnesses[i].point).dropped
		}
		// Where none was dropped, a member may still differ between points for another reason.
		d.settled = d == later || slices.ContainsFunc(family.witnesses, func(w witness) bool { return w.dropped })
		s.flows[member].doubt = left
	}
}

// doubtLoneFragments is for later fragments whose family did not show. If a point on their way sees
// hardly any fragments, it may have counted their bytes already.
func (s *survey) doubtLoneFragments() {
	suspect := make([]bool, len(s.points))
	for pair, l := range s.links {
		a, b := &s.points[pair.a], &s.points[pair.b]
		shareA, shareB := a.share(a.findings.Fragments), b.share(b.findings.Fragments)
		if !l.parallel() {
			suspect[pair.a], suspect[pair.b] = suspect[pair.a] || shareA > 2*shareB, suspect[pair.b] || shareB > 2*shareA
		}
	}
	for i := range s.files {
		d := &s.files[i]
		if !d.settled && s.isLaterFragments(i) && len(d.witnesses) > 0 && !slices.ContainsFunc(d.witnesses, func(w witness) bool { return !suspect[w.point] }) {
			s.flows[i].doubt.add(sameFor(interval.Leeway{Below: 1}))
			s.loneFragments = append(s.loneFragments, s.points[d.witnesses[0].point].name)
		}
	}
}
