package reconcile

import (
	"math"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

// calibrate sizes the large flows that lost their slot in the flow sample to another. Where it holds
// most flows, little else is left of a point's exact counters.
func (s *Survey) calibrate() {
	const fewestSamples, leastShare = 20, 0.05
	type remainder struct{ frames, bytes, sampled, sampledBytes, squares, hidden float64 }
	left := make([]remainder, len(s.Points))
	for i := range left {
		left[i].frames, left[i].bytes = float64(s.Points[i].Counters.Packets()), float64(s.Points[i].Counters.IPBytes)
	}
	for i := range s.Files {
		d, e := &s.Files[i], &s.Evidence[i]
		if e.Count.Held && !d.Counted { // an older merge, which does not say where it was counted
			return
		}
		for _, w := range d.Witnesses {
			switch r := &left[w.Point]; {
			case d.Counted:
				if r.frames, r.bytes = r.frames-w.Frames, r.bytes-w.bytes; e.Repeats { // such flows may hide in the remainder too
					r.hidden += w.Frames * w.Frames * (1/s.FlowScale.Chance - 1)
				}
			case e.Repeats:
				r.hidden += (w.tally.Packets + s.Noise.Rate) * (w.tally.Packets + s.Noise.Rate)
			}
		}
	}
	squares := map[[2]int]float64{}
	for i := range s.Samples {
		taken := &s.Samples[i]
		for _, seen := range taken.Seen {
			if r, bytes := &left[seen.Point], float64(seen.Frames)*float64(seen.Length); !s.Files[taken.Flow].Counted {
				r.sampled, r.sampledBytes, r.squares = r.sampled+float64(seen.Frames), r.sampledBytes+bytes, r.squares+bytes*bytes
				if len(s.Files[taken.Flow].Samples) >= fewestSamples {
					squares[[2]int{taken.Flow, seen.Point}] += bytes * bytes
				}
			}
		}
	}

	chance := s.PacketScale.Chance
	for i := range s.Files {
		d, e := &s.Files[i], &s.Evidence[i]
		for _, w := range d.Witnesses {
			r := &left[w.Point]
			if d.Counted || e.Repeats || w.dropped || w.Samples < fewestSamples || w.SampledPackets != e.Hits.Count || w.sampledFrames < leastShare*r.sampled && w.SampledBytes < leastShare*r.sampledBytes {
				continue
			}
			copies := w.sampledFrames / w.SampledPackets
			if math.Abs(r.sampled-r.frames*chance) > 3*math.Sqrt(r.sampled*copies*(1-chance))+1 {
				continue
			}
			// share gives the flow's part of a remainder. One more sample of other traffic stands for what had none.
			share := func(all, own, ownSquares, sum, squares, one, hidden, scale float64) interval.Figure {
				q := own / sum
				variance := all*all*(1-chance)*(ownSquares*(1-q)*(1-q)+(squares-ownSquares+2*one*one)*q*q)/(sum*sum) + q*q*hidden
				return interval.Figure{Value: all * q * scale, Variance: variance * scale * scale}
			}
			ownBytes, mean := w.SampledBytes*copies, float64(s.Points[w.Point].Counters.IPBytes)/float64(s.Points[w.Point].Counters.Packets())
			found := Size{
				Packets: share(r.frames, w.sampledFrames, w.sampledFrames*copies, r.sampled, r.sampled*copies, copies, r.hidden, 1/copies),
				Bytes:   share(r.bytes, ownBytes, squares[[2]int{i, w.Point}], r.sampledBytes, r.squares, mean*copies, r.hidden*mean*mean, e.Hits.bytes/ownBytes),
			}
			if e.calibrated == nil {
				e.calibrated = &found
			}
			e.calibrated.takeTighter(&found)
		}
	}
}

func (s *Size) takeTighter(other *Size) {
	if other.Packets.Variance < s.Packets.Variance {
		s.Packets, s.source = other.Packets, estimate.FromAROMA
	}
	if other.Bytes.Variance < s.Bytes.Variance {
		s.Bytes = other.Bytes
	}
}
