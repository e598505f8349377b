package flowspec

import (
	"math"
	"slices"
)

// Range includes both its ends.
type Range struct {
	From uint16 `json:"from"`
	To   uint16 `json:"to"`
}

// Ranges is a numeric component, in rising order. An empty one allows every number.
type Ranges []Range

// Only allows these numbers.
func Only(numbers ...uint16) (list Ranges) {
	for _, number := range slices.Compact(slices.Sorted(slices.Values(numbers))) {
		if len(list) > 0 && list[len(list)-1].To+1 == number {
			list[len(list)-1].To = number
		} else {
			list = append(list, Range{number, number})
		}
	}
	return list
}

// Allow reports whether the component passes a number.
func (list Ranges) Allow(number uint16) bool {
	for _, r := range list {
		if r.From <= number && number <= r.To {
			return true
		}
	}
	return len(list) == 0
}

// Split gives the parts within a range and beyond it. A part that is empty has no numbers, and must not be used as a component.
func (list Ranges) Split(cut Range) (inside, outside Ranges) {
	if len(list) == 0 {
		list = Ranges{{0, math.MaxUint16}}
	}
	for _, r := range list {
		if r.From < cut.From {
			outside = append(outside, Range{r.From, min(r.To, cut.From-1)})
		}
		if r.From <= cut.To && cut.From <= r.To {
			inside = append(inside, Range{max(r.From, cut.From), min(r.To, cut.To)})
		}
		if r.To > cut.To {
			outside = append(outside, Range{max(r.From, cut.To+1), r.To})
		}
	}
	return inside, outside
}

func (list Ranges) isValid(most uint16) bool {
	return !slices.ContainsFunc(list, func(r Range) bool { return r.From > r.To || r.To > most })
}

// size is the most bytes that BGP takes for the component.
func (list Ranges) size() int {
	const comparison = 3
	size := min(1, len(list))
	for _, r := range list {
		size += comparison
		if r.From != r.To {
			size += comparison
		}
	}
	return size
}
