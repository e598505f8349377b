package kmv

import (
	"encoding/binary"
	"errors"
	"math"
	"slices"
)

// Summary is every hash below a bound. It never changes.
type Summary struct {
	hashes []uint64 // ascending
	bound  uint64   // vacant if nothing was left out
}

func below(sorted []uint64, bound uint64) *Summary {
	count, _ := slices.BinarySearch(sorted, bound)
	return &Summary{hashes: sorted[:count], bound: bound}
}

// Len is how many hashes must be sent for it. The bound is one of them.
func (s *Summary) Len() int {
	if s.bound == vacant {
		return len(s.hashes)
	}
	return len(s.hashes) + 1
}

// Cut keeps the size smallest hashes, and at least one.
func (s *Summary) Cut(size int) *Summary {
	if size = max(size, 1); size >= s.Len() {
		return s
	}
	return below(s.hashes, s.hashes[size-1])
}

// Union counts a key that both have once.
func Union(a, b *Summary) *Summary {
	all := slices.Concat(a.hashes, b.hashes)
	slices.Sort(all)
	return below(slices.Compact(all), min(a.bound, b.bound)).Cut(MaxSize)
}

// Count is (k-1)/h_k with its 95% interval, or exact if no hash was left out.
func (s *Summary) Count() (estimate, low, high float64) {
	const z = 1.96
	kept, share := float64(len(s.hashes)), (float64(s.bound)+1)/(1<<64)
	spread := z * z * (1 - share)
	half := math.Sqrt(spread*kept + spread*spread/4)
	return kept / share, max(kept, (kept+spread/2-half)/share), (kept + spread/2 + half) / share
}

// Budget is k ln k: the size of each node's sketch, and the hashes that all send together.
func Budget(k int) int { return int(math.Round(float64(k) * math.Log(float64(k)))) }

// Shares is TA-KMV: it divides the budget among nodes by their own counts. Each gets at least
// three, below which the estimate's variance is infinite.
func Shares(counts []float64, k int) []int {
	var total float64
	for _, count := range counts {
		total += count
	}
	shares := make([]int, len(counts))
	for i, count := range counts {
		shares[i] = max(3, int(math.Round(float64(Budget(k))*count/max(total, 1))))
	}
	return shares
}

// MarshalBinary writes the hashes and then the bound, as little-endian numbers.
func (s *Summary) MarshalBinary() (data []byte, err error) {
	for _, hash := range s.hashes {
		data = binary.LittleEndian.AppendUint64(data, hash)
	}
	return binary.LittleEndian.AppendUint64(data, s.bound), nil
}

// UnmarshalBinary implements encoding.BinaryUnmarshaler.
func (s *Summary) UnmarshalBinary(data []byte) error {
	if len(data) == 0 || len(data)%8 != 0 || len(data)/8 > MaxSize+1 {
		return errors.New("a KMV summary has the wrong length")
	}
	var hashes []uint64
	for encoded := range slices.Chunk(data, 8) {
		hash := binary.LittleEndian.Uint64(encoded)
		if len(hashes) > 0 && hash <= hashes[len(hashes)-1] {
			return errors.New("a KMV summary is out of order")
		}
		hashes = append(hashes, hash)
	}
	s.hashes, s.bound = hashes[:len(hashes)-1], hashes[len(hashes)-1]
	return nil
}
