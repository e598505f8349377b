package estimate

import (
	"math"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

// calibrate sizes the large flows that lost their slot in the flow sample to another. Where it holds
// most flows, little else is left of a point's exact counters.
func (s *survey) calibrate() {
	const fewestSamples, leastShare = 20, 0.05
	type remainder struct{ frames, bytes, sampled, sampledBytes, squares, hidden float64 }
	left := make([]remainder, len(s.points))
	for i := range left {
		left[i].frames, left[i].bytes = float64(s.points[i].counters.Packets()), float64(s.points[i].counters.IPBytes)
	}
	for i := range s.files {
		d, e := &s.files[i], &s.flows[i]
		if e.count.held && !d.counted { // an older merge, which does not say where it was counted
			return
		}
		for _, w := range d.witnesses {
			switch r := &left[w.point]; {
			case d.counted:
				if r.frames, r.bytes = r.frames-w.frames, r.bytes-w.bytes; e.repeats { // such flows may hide in the remainder too
					r.hidden += w.frames * w.frames * (1/s.flowScale.Chance - 1)
				}
			case e.repeats:
				r.hidden += (w.tally.packets + s.noise.rate) * (w.tally.packets + s.noise.rate)
			}
		}
	}
	squares := map[[2]int]float64{}
	for i := range s.samples {
		taken := &s.samples[i]
		for _, seen := range taken.seen {
			if r, bytes := &left[seen.point], float64(seen.Frames)*float64(seen.Length); !s.files[taken.flow].counted {
				r.sampled, r.sampledBytes, r.squares = r.sampled+float64(seen.Frames), r.sampledBytes+bytes, r.squares+bytes*bytes
				if len(s.files[taken.flow].samples) >= fewestSamples {
					squares[[2]int{taken.flow, seen.point}] += bytes * bytes
				}
			}
		}
	}

	chance := s.packetScale.Chance
	for i := range s.files {
		d, e := &s.files[i], &s.flows[i]
		for _, w := range d.witnesses {
			r := &left[w.point]
			if d.counted || e.repeats || w.dropped || w.samples < fewestSamples || w.sampledPackets != e.hits.count || w.sampledFrames < leastShare*r.sampled && w.sampledBytes < leastShare*r.sampledBytes {
				continue
			}
			copies := w.sampledFrames / w.sampledPackets
			if math.Abs(r.sampled-r.frames*chance) > 3*math.Sqrt(r.sampled*copies*(1-chance))+1 {
				continue
			}
			// share gives the flow's part of a remainder. One more sample of other traffic stands for what had none.
			share := func(all, own, ownSquares, sum, squares, one, hidden, scale float64) interval.Figure {
				q := own / sum
				variance := all*all*(1-chance)*(ownSquares*(1-q)*(1-q)+(squares-ownSquares+2*one*one)*q*q)/(sum*sum) + q*q*hidden
				return interval.Figure{Value: all * q * scale, Variance: variance * scale * scale}
			}
			ownBytes, mean := w.sampledBytes*copies, float64(s.points[w.point].counters.IPBytes)/float64(s.points[w.point].counters.Packets())
			found := size{
				packets: share(r.frames, w.sampledFrames, w.sampledFrames*copies, r.sampled, r.sampled*copies, copies, r.hidden, 1/copies),
				bytes:   share(r.bytes, ownBytes, squares[[2]int{i, w.point}], r.sampledBytes, r.squares, mean*copies, r.hidden*mean*mean, e.hits.bytes/ownBytes),
			}
			if e.calibrated == nil {
				e.calibrated = &found
			}
			e.calibrated.takeTighter(&found)
		}
	}
}

func (s *size) takeTighter(other *size) {
	if other.packets.Variance < s.packets.Variance {
		s.packets, s.source = other.packets, FromAROMA
	}
	if other.bytes.Variance < s.bytes.Variance {
		s.bytes = other.bytes
	}
}
