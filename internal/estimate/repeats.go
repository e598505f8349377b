package estimate

import (
	"math"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
)

// Packets that share an identity are sampled all or none. A flow of them is mostly absent from the
// packet sample, whose silence then says nothing of its size.

// service is what flows that repeat packets tend to have in common.
type service struct {
	kind kind
	port uint16
}

func serviceOf(key *packet.Key) service { return service{kindOf(key), min(key.SrcPort, key.DstPort)} }

// tooFewHits reports whether the packet sample is too poor in some traffic for chance to explain it.
func (v *View) tooFewHits(packets interval.Figure, samples float64) bool {
	const deviations = 3.7
	chance := v.packetScale.Chance
	expected := packets.Value * chance
	// Square roots make a Poisson count's error nearly normal, with variance 1/4.
	variance := (1-chance)/4 + expected*packets.Variance/(4*packets.Value*packets.Value)
	return expected > 0 && math.Sqrt(expected)-math.Sqrt(samples+0.25) > deviations*math.Sqrt(variance)
}

func (s *survey) findRepeats() {
	type record struct {
		packets          interval.Figure
		samples          float64
		sizes, squares   float64 // of the flows that repeat
		repeating, plain int     // flows that are known to be so
	}
	services := map[service]*record{}
	for i := range s.flows {
		e := &s.flows[i]
		packets := interval.Figure{Value: e.count.most}
		if !e.count.held {
			copies, _, _ := s.copiesOf(e)
			packets = interval.Figure{Value: e.seen.packets / copies}
			if packets.Variance = s.noise.variance(packets.Value) / copies; e.seen.samples < 2*copies { // one sample may be any mouse's
				packets.Variance = packets.Value * s.noise.rate
			}
		}
		// A mirror's two copies can be sampled one after the other, but then the packet sample has the flow.
		e.repeats = e.hits.squares > 1.5*e.hits.count || s.tooFewHits(packets, e.hits.samples) ||
			e.seen.repeats > 0 && 8*e.seen.repeats >= e.seen.samples && e.hits.singles == 0

		r := services[serviceOf(&e.key)]
		if r == nil {
			r = &record{}
			services[serviceOf(&e.key)] = r
		}
		if e.repeats {
			r.repeating++
			size := max(packets.Value, e.hits.least)
			r.sizes, r.squares = r.sizes+size, r.squares+size*size
			continue
		}
		if r.samples += e.hits.samples; e.hits.singles >= wellSampled/2 {
			r.plain++
		}
		r.packets.Add(packets)
	}
	s.repeating = map[service]bool{}
	for name, r := range services {
		if r.repeating > 0 || r.samples > 0 {
			s.repeating[name] = r.repeating > 0
		}
	}
	for i := range s.flows {
		e := &s.flows[i]
		r := services[serviceOf(&e.key)]
		if e.clumping = s.noise.rate; r.sizes > 0 {
			e.clumping = min(r.squares/r.sizes, s.noise.rate)
		}
		if !e.repeats && e.hits.singles < wellSampled {
			e.repeats = r.repeating >= 2 && 2*r.repeating > r.plain && r.sizes > r.packets.Value/2 || r.samples < 0.7*r.packets.Value*s.packetScale.Chance && s.tooFewHits(r.packets, r.samples)
			if e.repeats {
				s.repeating[serviceOf(&e.key)] = true
			}
		}
	}
}

// mayRepeat is for a flow or a group that no sample has.
func (v *View) mayRepeat(key *packet.Key) bool {
	if key.Proto == 0 || key.SrcPort == 0 != (key.DstPort == 0) { // a group
		return v.anyRepeat()
	}
	repeats, known := v.repeating[serviceOf(key)]
	return repeats || !known && key.Proto != traffic.TCP
}

func (v *View) anyRepeat() bool {
	for _, repeats := range v.repeating {
		if repeats {
			return true
		}
	}
	return false
}
