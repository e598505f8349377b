package reconcile

import (
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/report"
)

// This file has what package paths asks of a Survey.

// PacketsIn says how many packets a sighting's frames are, without a mirror's copies.
func (p *Point) PacketsIn(seen *report.Sighting) float64 {
	packets, _ := p.packetsIn(seen)
	return packets
}

// OnTheWire is what a sample adds to the network's traffic, before it is weighted.
func (s *Survey) OnTheWire(sample int) (packets, bytes float64) {
	hit := s.HitOf(&s.Samples[sample])
	return hit.Count + hit.segments, hit.bytes + hit.heads
}

// Distorted says of each point whether its frames are not the network's packets one for one.
func (s *Survey) Distorted() []bool {
	distorted := make([]bool, len(s.Points))
	for i, p := range s.Points {
		distorted[i] = p.mirrors || p.Mtu > 0
	}
	for pair, l := range s.Links {
		if l.causes != 0 {
			distorted[pair.A], distorted[pair.B] = true, true
		}
	}
	return distorted
}

// Volume is how much of a flow one point saw.
type Volume struct {
	Point          int
	Packets, Bytes interval.Figure
	Length         uint32 // of each frame; 0 if that varies or is unknown
}

// Volumes sizes a flow at each point without the packet sample: by exact counters, or else by the samplers'
// picks. It returns nil if those are few. apart says that the points took different packets.
func (s *Survey) Volumes(flow int) (volumes []Volume, apart bool) {
	d := &s.Files[flow]
	wellPicked := slices.ContainsFunc(d.Witnesses, func(w Witness) bool { return w.tally.picks >= interval.WellSampled })
	if !d.Counted && (!wellPicked || s.untallied > 0) {
		return nil, false
	}
	for i := range d.Witnesses {
		w := &d.Witnesses[i]
		packets, bytes := interval.Figure{Value: w.Frames}, w.bytes
		if !d.Counted {
			packets, bytes = interval.Figure{Value: w.tally.packets, Variance: s.noise.variance(w.tally.packets)}, w.tally.bytes
		}
		if packets.Value == 0 {
			continue
		}
		copies, _ := s.CopiesAt(w)
		v := Volume{Point: w.Point, Packets: packets.Times(interval.Figure{Value: 1 / copies})}
		v.Bytes = v.Packets.Times(interval.Figure{Value: bytes / packets.Value})
		if w.tally.shortest == w.tally.longest {
			v.Length = uint32(w.tally.shortest)
		}
		volumes = append(volumes, v)
	}
	return volumes, s.allLinks(d, (*link).parallel)
}

// allLinks reports whether several points saw a flow, and something holds for every two that were kept.
func (s *Survey) allLinks(d *Dossier, holds func(*link) bool) (several bool) {
	for j := range d.Witnesses[:min(len(d.Witnesses), MaxPaired)] {
		for k := range j {
			if a, b := &d.Witnesses[j], &d.Witnesses[k]; !a.dropped && !b.dropped {
				several = holds(s.knownLink(a.Point, b.Point))
				if !several {
					return false
				}
			}
		}
	}
	return several && len(d.Witnesses) <= MaxPaired
}
