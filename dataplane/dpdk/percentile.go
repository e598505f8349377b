package dpdk

// percentile returns a value that the given share of the counted ones do not exceed. The buckets
// are time_poll's: each power of two has 1<<stepBits of them.
func percentile(counts []uint64, stepBits int, share float64) uint64 {
	var total, below uint64
	for _, count := range counts {
		total += count
	}
	for bucket, count := range counts {
		if below += count; count > 0 && float64(below) >= share*float64(total) {
			shift := max(bucket>>stepBits-1, 0)
			return uint64(bucket-shift<<stepBits+1)<<shift - 1
		}
	}
	return 0
}
