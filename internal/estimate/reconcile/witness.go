package reconcile

import (
	"cmp"
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

// Where points disagree about what a packet is, their samples cannot be merged. Each flow is then
// sized by the points that saw it whole and most like the wire, and the others' word is dropped.

// volume is how much of a flow a point saw.
type volume struct {
	packets, bytes float64
	variance       float64 // of the bytes
}

func (s *Survey) volumeOf(d *Dossier, w *Witness) volume {
	copies, _ := s.CopiesAt(w)
	if d.Counted {
		return volume{packets: w.Frames / copies, bytes: w.bytes / copies}
	}
	chance, tallied := s.PacketScale.Chance+1/s.Rate, 1/copies/s.Rate
	packets, bytes := w.SampledPackets+w.tally.packets*tallied, w.SampledBytes+w.tally.bytes*tallied
	const unevenLengths = 2
	return volume{packets / chance, bytes / chance, unevenLengths * bytes * bytes / max(w.Samples+w.tally.picks, 1) / (chance * chance)}
}

// CopiesAt is how many frames a point sees for each packet of a flow.
func (s *Survey) CopiesAt(w *Witness) (copies float64, d interval.Leeway) {
	p := &s.Points[w.Point]
	switch {
	case !p.mirrors && w.Samples == 0 && p.shareOfFrames(p.Findings.Surplus) > 0.05: // too few packets to be sure of a mirror
		return 1, twice
	case !p.mirrors:
		return 1, d
	case w.Samples == 0:
		return wholeCopies(p.copies)
	}
	copies = w.sampledFrames / w.SampledPackets
	if math.Abs(copies-math.Round(copies)) > 1e-6 { // some of its packets are copied and some are not
		spread := min(0.5, math.Sqrt((1-s.PacketScale.Chance)/w.Samples))
		d = interval.Leeway{Below: spread, Above: spread}
	}
	return copies, d
}

// enough reports whether a point that saw a flow in as many packets as the others would have shown by now.
func (d *Dossier) enough() bool {
	return d.Counted || slices.ContainsFunc(d.Witnesses, func(w Witness) bool { return w.Samples+w.tally.picks >= interval.WellSampled })
}

// disagree says why one of two witnesses must be dropped, if one must.
func (s *Survey) disagree(d *Dossier, kind kind, a, b *Witness) Cause {
	l, causes := s.link(a.Point, b.Point), s.Alterations(kind, a, b)
	if l.Rewrites() {
		causes |= byRewriting
	}
	if causes == 0 || l.parallel() {
		return 0
	}
	const fewest = 6 // so that one flow in 500 has all its samples at one point first by chance
	o := s.overlap(d, a.Point, b.Point)
	agree := !o.alteredApart && a.long == b.long && o.sharedBytes > 0.95*max(a.SampledBytes, b.SampledBytes)
	rerouted := o.shared == 0 && min(a.Samples, b.Samples) >= fewest && (a.last < b.first || b.last < a.first) && !l.serial() && !l.Rewrites()
	if agree || rerouted {
		return 0
	}
	return causes
}

// choose drops witnesses, and returns how far the truth may lie from the word of those that are left.
func (s *Survey) choose(d *Dossier, kind kind, volumes []volume) (left doubt) {
	var most volume
	for _, v := range volumes {
		if most.packets = max(most.packets, v.packets); v.bytes > most.bytes {
			most.bytes, most.variance = v.bytes, v.variance
		}
	}
	// Headers make up to a tenth of a difference between two views of the same bytes.
	place := func(i int) (partial int, order float64) {
		v := volumes[i]
		hasTheBytes := v.bytes+3*math.Sqrt(v.variance+most.variance) >= 0.9*most.bytes
		hasThePackets := d.Counted && v.packets >= 0.98*most.packets && v.bytes > most.bytes/2
		if hasTheBytes || hasThePackets {
			return 0, float64(s.Points[d.Witnesses[i].Point].rank)
		}
		return 1, -volumes[i].bytes
	}
	order := make([]int, len(volumes))
	for i := range order {
		order[i] = i
	}
	slices.SortStableFunc(order, func(a, b int) int {
		partialA, orderA := place(a)
		partialB, orderB := place(b)
		return cmp.Or(cmp.Compare(partialA, partialB), cmp.Compare(orderA, orderB))
	})

	var kept []int
	for _, i := range order {
		w := &d.Witnesses[i]
		for _, k := range kept[:min(len(kept), MaxPaired)] {
			causes := s.disagree(d, kind, &d.Witnesses[k], w)
			if w.dropped = causes != 0; w.dropped {
				l := s.link(d.Witnesses[k].Point, w.Point)
				l.causes, s.disputed = l.causes|causes, true
				left.widen(doubtOfDropping(volumes[i], volumes[k], l.serial()))
				break
			}
		}
		if !w.dropped {
			kept = append(kept, i)
		}
	}
	return left
}

// doubtOfDropping covers the dropped point's figures, and their sum with the kept one's unless the two are in series.
func doubtOfDropping(dropped, kept volume, serial bool) (d doubt) {
	packets, bytes := dropped.packets/max(kept.packets, 1), dropped.bytes/max(kept.bytes, 1)
	if !serial {
		return doubt{packets: interval.Leeway{Above: max(packets, bytes)}, bytes: interval.Leeway{Above: bytes}}
	}
	chance := interval.Z95 * math.Sqrt(dropped.variance+kept.variance) / max(kept.bytes, 1)
	if packets > 1+chance {
		d.packets.Above = packets - 1
	}
	d.bytes.Above = max(0, bytes-1-chance)
	return d
}

func (s *Survey) chooseWitnesses() {
	if len(s.Points) < 2 {
		return
	}
	s.chooseForFragments()
	for i := range s.Files {
		d := &s.Files[i]
		if d.settled || !d.enough() || s.isLaterFragments(i) {
			continue
		}
		if d.settled = true; len(d.Witnesses) > 1 {
			volumes := make([]volume, len(d.Witnesses))
			for j := range volumes {
				volumes[j] = s.volumeOf(d, &d.Witnesses[j])
			}
			s.Evidence[i].doubt = s.choose(d, kindOf(&s.Evidence[i].Key), volumes)
		}
	}
	s.weighSamples()
	s.doubtLoneFragments()
}
