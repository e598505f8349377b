// Package fair divides room with max-min fairness.
package fair

import "slices"

// Share is the most that each may have, so that all fit. Those that want less leave the rest to the others.
// It is the whole room if all get what they want.
func Share(wanted []int, room int) int {
	sorted, left := slices.Sorted(slices.Values(wanted)), room
	for i, want := range sorted {
		share := left / (len(sorted) - i)
		if want > share {
			return share
		}
		left -= want
	}
	return room
}
