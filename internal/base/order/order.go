// Package order finds the highest of some values without sorting them all.
package order

// Highest moves the highest so many values to the front (Hoare's quickselect).
func Highest[T uint64 | float64](values []T, count int) {
	for first, last := 0, len(values)-1; first < last; {
		pivot, i, j := values[(first+last)/2], first, last
		for i <= j {
			for values[i] > pivot {
				i++
			}
			for values[j] < pivot {
				j--
			}
			if i <= j {
				values[i], values[j] = values[j], values[i]
				i++
				j--
			}
		}
		switch {
		case count <= j:
			last = j
		case count > i:
			first = i
		default:
			return
		}
	}
}
