package reconcile

import (
	"math"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// Evidence is what a Report says of one flow over all points, without the copies that mirrors make.
type Evidence struct {
	Key packet.Key
	// Held says that the flow sample holds it, Repeats that many of its packets share an identity,
	// and Vanished that its bytes belong to other flows, as later fragments' may.
	Held, Repeats, Vanished bool

	Hits  Hits
	Picks float64 // the samplers', at the point that has most
	Size

	counters *report.Flow // of a held flow
	doubt    doubt        // because some points' word was dropped
	clumping float64      // how many packets share an identity in such flows, if it repeats

	spared      record.Evidence // says at which ends its hosts have all of their flows on record
	calibration calibration
}

// Size is a flow's Horvitz-Thompson estimate. For a small flow that was sampled it is too high, because it
// also stands for those that were not.
type Size struct {
	Packets, Bytes interval.Figure

	basis       record.Evidence
	least, most float64 // the packets that it surely has, and can have
	// sure is how far its own evidence sizes it, from 0 for a small flow to 1 for one that is counted or well sampled.
	sure float64
	// loose is for a counted flow whose points may or may not have seen the same packets.
	loose bool
	// shared is the part of its leeway that the totals have too, in packets and bytes.
	shared doubt
}

// Least is the packets that the flow surely has.
func (s *Size) Least() float64 { return s.least }

// Hits are a flow's identities in the packet sample.
type Hits struct {
	Samples, Singles float64 // identities, and those of just one packet
	Count, squares   float64 // the packets that they stand for, and the sum of their squares
	bytes, least     float64
}

// Hit is what one identity of the packet sample adds to the network's traffic.
type Hit struct {
	Count, bytes    float64
	packets, least  float64 // that have the identity, before any weighing, and the fewest that they can be
	variance        float64 // from counting a flood by its picks
	length          float64 // at the point where it is shortest
	segments, heads float64 // the packets and bytes that undoing offloads adds
	doubt           doubt   // in packets and bytes
}

// HitOf says what a sample adds to the network's traffic.
func (s *Survey) HitOf(taken *sample) *Hit { return &taken.hit }

// gather sums up each flow's evidence from the witnesses that were kept.
func (s *Survey) gather() {
	var kept []*Sighting
	for i := range s.Files {
		d, e := &s.Files[i], &s.Evidence[i]
		for _, at := range d.Samples {
			taken := &s.Samples[at]
			kept = d.keptSightings(taken, kept[:0])
			taken.hit = s.weighHit(taken, kept)
			e.Hits.add(&taken.hit)
		}
		counted := 0.0
		for j := range d.Witnesses {
			if w := &d.Witnesses[j]; !w.dropped {
				copies, _ := s.CopiesAt(w)
				e.Picks = max(e.Picks, w.tally.picks/copies)
				counted += w.Frames
			}
		}
		e.Vanished = d.settled && len(d.Witnesses) > 0 && e.Hits.Count+e.Picks+counted == 0
	}
}

func (h *Hits) add(hit *Hit) {
	if hit.Count == 0 {
		return
	}
	h.Samples++
	if hit.packets == 1 {
		h.Singles++
	}
	h.Count += hit.Count
	h.squares += hit.Count * hit.Count
	h.bytes += hit.bytes
	h.least += hit.least
}

func (d *Dossier) keptSightings(taken *sample, kept []*Sighting) []*Sighting {
	for i := range taken.Seen {
		if seen := &taken.Seen[i]; !d.Find(seen.Point).dropped {
			kept = append(kept, seen)
		}
	}
	return kept
}

func (s *Survey) weighHit(taken *sample, kept []*Sighting) Hit {
	if taken.weight == 0 {
		return Hit{}
	}
	length, segments, header := math.Inf(1), 1.0, 0.0
	if taken.unnamed > 0 {
		length = taken.Length
	}
	for _, seen := range kept {
		frame := float64(seen.Length) - s.Points[seen.Point].cooked
		length = min(length, frame)
		if float64(seen.Segments) > segments {
			segments = float64(seen.Segments)
			header = max(0, frame-float64(seen.IPLength)+float64(seen.Headers))
		}
	}
	u := s.union(kept, s.Files[taken.Flow].Repeating)
	count := taken.weight * u.packets
	unsure := taken.doubt
	unsure.add(sameFor(u.doubt))
	return Hit{
		Count: count, bytes: count * length, packets: u.packets, least: u.least * math.Floor(taken.weight), variance: u.variance, length: length,
		segments: count * (segments - 1), heads: count * (segments - 1) * header, doubt: unsure.times(count, count*length),
	}
}
