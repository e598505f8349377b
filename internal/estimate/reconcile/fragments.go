package reconcile

import (
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
)

// Later fragments have no ports, so they are a flow of their own. That flow and those of the first
// fragments between the same hosts are one family, which takes the word of the same points.

func (s *Survey) isLaterFragments(flow int) bool {
	key := &s.Evidence[flow].Key
	return traffic.HasPorts(key.Proto) && key.SrcPort == 0 && key.DstPort == 0
}

func (s *Survey) chooseForFragments() {
	families := map[packet.Key][]int{}
	for i := range s.Evidence {
		if s.isLaterFragments(i) && s.Files[i].enough() {
			families[s.Evidence[i].Key] = []int{i}
		}
	}
	if len(families) == 0 {
		return
	}
	var heads []packet.Key
	for i := range s.Evidence {
		key := s.Evidence[i].Key
		key.SrcPort, key.DstPort = 0, 0
		switch family := families[key]; {
		case family == nil:
		case family[0] == i:
			heads = append(heads, key)
		case s.mayBeFirstFragments(&s.Files[i], &s.Files[family[0]]):
			families[key] = append(family, i)
		}
	}
	for _, key := range heads {
		s.chooseForFamily(families[key])
	}
}

// mayBeFirstFragments rules out a flow that goes another way, or is seen there in one piece.
func (s *Survey) mayBeFirstFragments(d, later *Dossier) bool {
	return !d.enough() || slices.ContainsFunc(later.Witnesses, func(at Witness) bool {
		w := d.Find(at.Point)
		return w != nil && (w.fragmented || w.Samples < interval.WellSampled/2)
	})
}

func (s *Survey) chooseForFamily(members []int) {
	family, later := Dossier{Counted: true}, &s.Files[members[0]]
	var volumes []volume
	witnessed := false
	for _, member := range members {
		d := &s.Files[member]
		family.Samples, family.Counted = append(family.Samples, d.Samples...), family.Counted && d.Counted
		witnessed = witnessed || d != later && (d.Counted || slices.ContainsFunc(d.Witnesses, func(w Witness) bool { return w.Samples+w.tally.picks >= interval.WellSampled/2 }))
		for i := range d.Witnesses {
			w, own := &d.Witnesses[i], s.volumeOf(d, &d.Witnesses[i])
			sum := family.witness(w.Point)
			if sum.Samples == 0 {
				sum.first, sum.last = w.first, w.last
			} else if w.Samples > 0 {
				sum.first, sum.last = min(sum.first, w.first), max(sum.last, w.last)
			}
			sum.Samples, sum.SampledBytes, sum.fragmented = sum.Samples+w.Samples, sum.SampledBytes+w.SampledBytes, sum.fragmented || d == later
			at := slices.IndexFunc(family.Witnesses, func(other Witness) bool { return other.Point == w.Point })
			volumes = append(volumes, make([]volume, len(family.Witnesses)-len(volumes))...)
			volumes[at] = volume{volumes[at].packets + own.packets, volumes[at].bytes + own.bytes, volumes[at].variance + own.variance}
		}
	}
	if !witnessed && len(family.Samples)-len(later.Samples) < interval.WellSampled { // nothing shows where the whole packets went
		return
	}
	left := s.choose(&family, kindOf(&s.Evidence[members[0]].Key), volumes)
	for _, member := range members {
		d := &s.Files[member]
		for i := range d.Witnesses {
			d.Witnesses[i].dropped = family.Find(d.Witnesses[i].Point).dropped
		}
		// Where none was dropped, a member may still differ between points for another reason.
		d.settled = d == later || slices.ContainsFunc(family.Witnesses, func(w Witness) bool { return w.dropped })
		s.Evidence[member].doubt = left
	}
}

// doubtLoneFragments is for later fragments whose family did not show. If a point on their way sees
// hardly any fragments, it may have counted their bytes already.
func (s *Survey) doubtLoneFragments() {
	suspect := make([]bool, len(s.Points))
	for pair, l := range s.Links {
		a, b := &s.Points[pair.A], &s.Points[pair.B]
		shareA, shareB := a.shareOfFrames(a.Findings.Fragments), b.shareOfFrames(b.Findings.Fragments)
		if !l.parallel() {
			suspect[pair.A], suspect[pair.B] = suspect[pair.A] || shareA > 2*shareB, suspect[pair.B] || shareB > 2*shareA
		}
	}
	for i := range s.Files {
		d := &s.Files[i]
		if !d.settled && s.isLaterFragments(i) && len(d.Witnesses) > 0 && !slices.ContainsFunc(d.Witnesses, func(w Witness) bool { return !suspect[w.Point] }) {
			s.Evidence[i].doubt.add(sameFor(interval.Leeway{Below: 1}))
			s.loneFragments = append(s.loneFragments, s.Points[d.Witnesses[0].Point].Name)
		}
	}
}
