package reconcile

import (
	"math"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

// fit makes sizes add up to the total. Each takes a part of the difference in proportion to its variance (generalised least
// squares), so a large flow that lost its slot gets what the counted ones leave. It returns the packets that the evidence
// lacks beyond chance.
func fit(count int, sizeAt func(int) *Size, total *Size) (missed float64) {
	const rounds = 4 // for the parts that some sizes had no room for
	for which, goal := range total.figures() {
		for round := range rounds {
			f := fitting{which: which, gap: goal.Value}
			f.measure(count, sizeAt)
			chance := interval.BeyondChance * math.Sqrt(f.slack+goal.Variance)
			if which == inPackets && round == 0 && f.gap > chance {
				missed = f.gap
			}
			if math.Abs(f.gap) < 1e-3 || f.slack == 0 {
				break
			}
			f.unexplained = max(0, 1-chance/math.Abs(f.gap))
			for i := range count {
				f.adjust(sizeAt(i))
			}
		}
	}
	return missed
}

// The indexes of a size's figures.
const inPackets, inBytes = 0, 1

// fitting is one round of a fit.
type fitting struct {
	which      int
	gap, slack float64
	// unexplained is the share of the gap that is beyond chance. It is traffic that the evidence has missed, and may be any flow's or none's.
	unexplained float64
}

func (f *fitting) measure(count int, sizeAt func(int) *Size) {
	for i := range count {
		f.gap -= sizeAt(i).figures()[f.which].Value
	}
	for i := range count {
		f.slack += f.slackOf(sizeAt(i))
	}
}

// sides are a size's leeway towards the gap and away from it, and how much of the first is its own.
func (f *fitting) sides(s *Size) (towards, away *float64, own float64) {
	figure, shared := s.figures()[f.which], s.shared.packets
	if f.which == inBytes {
		shared = s.shared.bytes
	}
	if f.gap < 0 {
		return &figure.Below, &figure.Above, max(0, figure.Below-shared.Below)
	}
	return &figure.Above, &figure.Below, max(0, figure.Above-shared.Above)
}

// room is how far a size can move towards the gap.
func (f *fitting) room(s *Size) float64 {
	const shortestFrame = 20 // an IP header
	switch {
	case f.which == inBytes && f.gap < 0:
		return max(0, s.Bytes.Value-shortestFrame*s.Packets.Value)
	case f.which == inBytes:
		return math.Inf(1)
	case f.gap < 0:
		return max(0, s.Packets.Value-max(s.least, 1))
	}
	return max(0, s.most-s.Packets.Value)
}

// slackOf is a size's variance, and that of an even spread over its own leeway.
func (f *fitting) slackOf(s *Size) float64 {
	if f.room(s) == 0 {
		return 0
	}
	_, _, own := f.sides(s)
	return s.figures()[f.which].Variance + own*own/3
}

func (f *fitting) adjust(s *Size) {
	step := min(f.room(s), math.Abs(f.gap)*f.slackOf(s)/f.slack)
	if step == 0 {
		return
	}
	towards, away, own := f.sides(s)
	*towards -= min(step, own)
	*away += max(f.unexplained*step, min(step, own))
	step = math.Copysign(step, f.gap)
	if f.which == inPackets && s.Packets.Value > 0 { // its packets keep their length
		s.Bytes.Value += step * s.Bytes.Value / s.Packets.Value
	}
	s.figures()[f.which].Value += step
}
