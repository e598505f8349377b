package countmin

import "math"

// Widths is TA-CM. It gives each node the width that keeps the error of the nodes' sum at that of
// one sketch of width even, with the fewest counters in all. That is in proportion to the square
// root of a node's volume. Each width lies between 1 and origin.
func Widths(volumes []uint64, even, origin int) []int {
	var total, roots float64
	for _, volume := range volumes {
		total += float64(volume)
		roots += math.Sqrt(float64(volume))
	}
	widths := make([]int, len(volumes))
	for i, volume := range volumes {
		const rounding = 1e-9
		ideal := float64(even) * math.Sqrt(float64(volume)) * roots / max(total, 1)
		widths[i] = int(max(1, min(math.Ceil(ideal-rounding), float64(origin))))
	}
	return widths
}
