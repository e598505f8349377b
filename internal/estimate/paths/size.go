package paths

import "github.com/sketchtap/sketchtap/internal/estimate/interval"

// size is a sum of samples.
type size struct {
	Packets, Bytes interval.Figure
	Samples        float64
}

func (s *size) Add(other size) {
	s.Packets.Add(other.Packets)
	s.Bytes.Add(other.Bytes)
	s.Samples += other.Samples
}

func (s size) By(measure string) interval.Figure {
	if measure == "bytes" {
		return s.Bytes
	}
	return s.Packets
}

// AllowUnseen widens a size of few samples by what the sample may have missed.
func (s size) AllowUnseen(unit float64) size {
	if s.Samples == 0 {
		s.Packets.Above += interval.Unseen(unit)
		s.Bytes.Above += interval.Unseen(unit) * interval.LongestFrame
	}
	return s
}
