package reconcile

import (
	"encoding/binary"
	"math"
)

// A pick tells that a packet passed one point, and not how many others could have picked it too. A hit of the
// packet sample knows its whole path. So each point's picks count for a fixed share of what they stand for, and each
// hit makes up what the shares along its path lack of 1. That is right on average whatever the shares are (a difference
// estimator), and least squares finds those that leave the least error.

// way is the hits that passed the same points.
type way struct {
	points       []int
	hits, weight float64
}

func (w *way) sum(shares []float64) (sum float64) {
	for _, point := range w.points {
		sum += shares[point]
	}
	return sum
}

// ways also has one for each point alone, of next to no weight, for the points that have no hit.
func (s *Survey) ways() []way {
	const prior = 1e-3
	var ways []way
	var name []byte
	var kept []*Sighting
	numbers := map[string]int{}
	for i := range s.Samples {
		taken := &s.Samples[i]
		kept = s.Files[taken.Flow].keptSightings(taken, kept[:0])
		if len(kept) == 0 {
			continue
		}
		name = binary.AppendUvarint(name[:0], uint64(math.Round(8*taken.weight)))
		for _, seen := range kept {
			name = binary.AppendUvarint(name, uint64(seen.Point))
		}
		number, known := numbers[string(name)]
		if !known {
			number = len(ways)
			numbers[string(name)] = number
			ways = append(ways, way{weight: taken.weight})
			for _, seen := range kept {
				ways[number].points = append(ways[number].points, seen.Point)
			}
		}
		ways[number].hits++
	}
	for point := range s.Points {
		ways = append(ways, way{points: []int{point}, hits: prior, weight: 1})
	}
	return ways
}

// fitShares sets each point's share and cover.
func (s *Survey) fitShares() {
	ways := s.ways()
	noises := make([]float64, len(s.Points))
	covers := leastSquares(ways, noises)
	for i := range s.Points {
		p := &s.Points[i]
		noises[i] = math.Inf(1)
		if p.listed() > 0 && !s.unnamed {
			noises[i] = p.unit() / max(s.hitUnit(), 1e-9)
		}
	}
	shares := leastSquares(ways, noises)

	// No hit may be left with less than nothing.
	for _, w := range ways[:len(ways)-len(s.Points)] {
		if sum := w.sum(shares); sum > w.weight {
			for _, point := range w.points {
				shares[point] *= w.weight / sum
			}
		}
	}
	missed, hits := 0.0, 0.0
	for _, w := range ways {
		missed += w.hits * math.Pow(w.weight-w.sum(covers), 2)
		hits += w.hits
	}
	s.coverError = missed / max(hits, 1)
	for i := range s.Points {
		s.Points[i].share, s.Points[i].cover = shares[i], covers[i]
	}
}

// leastSquares takes the variance of each point's picks as a multiple of the hits'. It descends from equal
// shares one point at a time, and none goes below zero.
func leastSquares(ways []way, noises []float64) []float64 {
	const sweeps = 24
	shares, hits, through := make([]float64, len(noises)), make([]float64, len(noises)), make([][]int, len(noises))
	for i, w := range ways {
		for _, point := range w.points {
			shares[point] += w.hits * w.weight / float64(len(w.points))
			hits[point] += w.hits
			through[point] = append(through[point], i)
		}
	}
	for point := range shares {
		shares[point] /= hits[point] * (1 + noises[point])
	}
	lacks := make([]float64, len(ways))
	for i := range ways {
		lacks[i] = ways[i].weight - ways[i].sum(shares)
	}
	for range sweeps {
		for point, old := range shares {
			lack := 0.0
			for _, i := range through[point] {
				lack += ways[i].hits * (lacks[i] + old)
			}
			shares[point] = max(0, lack/hits[point]/(1+noises[point]))
			for _, i := range through[point] {
				lacks[i] += old - shares[point]
			}
		}
	}
	return shares
}

// hitUnit is the packets that a hit stands for beyond itself.
func (v *View) hitUnit() float64 { return 1/v.PacketScale.Chance - 1 }
