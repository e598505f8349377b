package lss

// partition is exact one-dimensional k-means. It splits sorted, weighted points into k runs of
// least squared error, and returns where each starts.
func partition(points, weights []float64, k int) (starts []int) {
	n := len(points)
	weight, sum, squares := make([]float64, n+1), make([]float64, n+1), make([]float64, n+1)
	for i, x := range points {
		weight[i+1], sum[i+1], squares[i+1] = weight[i]+weights[i], sum[i]+weights[i]*x, squares[i]+weights[i]*x*x
	}
	spread := func(from, to int) float64 {
		s := sum[to] - sum[from]
		return squares[to] - squares[from] - s*s/(weight[to]-weight[from])
	}

	// best[i] is the least error of the first i points in so many runs, and splits[run][i] where
	// the last of those starts. It never moves left as i grows, which halves each search.
	best, splits := make([]float64, n+1), make([][]int32, k)
	for i := 1; i <= n; i++ {
		best[i] = spread(0, i)
	}
	for run := 1; run < k; run++ {
		before := best
		best, splits[run] = make([]float64, n+1), make([]int32, n+1)
		var solve func(low, high, first, last int)
		solve = func(low, high, first, last int) {
			if low > high {
				return
			}
			i, split := (low+high)/2, first
			best[i] = before[first] + spread(first, i)
			for j := first + 1; j <= min(last, i-1); j++ {
				if cost := before[j] + spread(j, i); cost < best[i] {
					best[i], split = cost, j
				}
			}
			splits[run][i] = int32(split)
			solve(low, i-1, first, split)
			solve(i+1, high, split, last)
		}
		solve(run+1, n, run, n-1)
	}

	starts = make([]int, k)
	for run, end := k-1, n; run > 0; run-- {
		starts[run] = int(splits[run][end])
		end = starts[run]
	}
	return starts
}
