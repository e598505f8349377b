package aroma

import "slices"

// Contenders appends to rows the positions of the hashes that Offer may not refuse. Sifting a
// burst first keeps unpredictable branches, and the items' memory, out of the common case.
// It does not allocate when rows has room for len(hashes) more.
func (s *Sample[T]) Contenders(hashes []uint64, rows []int) []int {
	return sift(s.ranks, hashes, rows, 1)
}

// Newcomers is Contenders without the items that hold their slot already.
func (s *Sample[T]) Newcomers(hashes []uint64, rows []int) []int {
	return sift(s.ranks, hashes, rows, 0)
}

// sift lists the hashes whose rank is below their slot's plus slack.
func sift(ranks []uint32, hashes []uint64, rows []int, slack uint64) []int {
	kept := len(rows)
	rows = slices.Grow(rows, len(hashes))[:kept+len(hashes)]
	mask := uint64(len(ranks) - 1)
	for row, hash := range hashes {
		rows[kept] = row
		kept += int((hash>>32 - uint64(ranks[hash&mask]) - slack) >> 63)
	}
	return rows[:kept]
}
