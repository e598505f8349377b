package usage

import (
	"cmp"
	"slices"
	"time"
)

// Period is from one time up to another, in Unix nanoseconds.
type Period struct{ From, To int64 }

// Times are periods in order, with gaps between them.
type Times []Period

// Plus is the time that is in either. It changes neither.
func (t Times) Plus(other Times) Times {
	all := slices.Concat(t, other)
	slices.SortFunc(all, func(a, b Period) int { return cmp.Compare(a.From, b.From) })
	return all[:0].Extended(all...)
}

// Extended appends periods that begin no earlier than the last one does, in place.
func (t Times) Extended(periods ...Period) Times {
	for _, p := range periods {
		last := len(t) - 1
		switch {
		case p.To <= p.From:
		case last >= 0 && p.From <= t[last].To:
			t[last].To = max(t[last].To, p.To)
		default:
			t = append(t, p)
		}
	}
	return t
}

// Minus is the time that is not in the other.
func (t Times) Minus(other Times) (left Times) {
	for _, p := range t {
		for len(other) > 0 && other[0].From < p.To {
			left = left.Extended(Period{p.From, other[0].From})
			p.From = max(p.From, other[0].To)
			if other[0].To > p.To {
				break
			}
			other = other[1:]
		}
		left = left.Extended(p)
	}
	return left
}

// Within is the time that is in both.
func (t Times) Within(other Times) Times { return t.Minus(t.Minus(other)) }

// Length adds the periods up.
func (t Times) Length() (length time.Duration) {
	for _, p := range t {
		length += time.Duration(p.To - p.From)
	}
	return length
}
