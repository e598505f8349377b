package baseline

type monitored struct {
	hash           uint64
	count, inherit uint32
}

type spaceSaving struct {
	heap  []monitored // least count first
	place map[uint64]int
}

// SpaceSaving is that of Metwally, Agrawal and El Abbadi. An entry is charged 12 bytes, for its
// key, count and inherited count, and nothing for its index. It answers with what a key has surely
// had, which is far closer than the upper bound for all but the largest.
func SpaceSaving(bytes int) Sketch {
	return &spaceSaving{heap: make([]monitored, max(1, bytes/12)), place: map[uint64]int{}}
}

func (s *spaceSaving) Add(hash uint64) {
	i, found := s.place[hash]
	entry := s.heap[i]
	if !found { // i is 0, the least
		delete(s.place, entry.hash)
		entry.hash, entry.inherit = hash, entry.count
	}
	entry.count++
	for child := 2*i + 1; child < len(s.heap); child = 2*i + 1 {
		if child+1 < len(s.heap) && s.heap[child+1].count < s.heap[child].count {
			child++
		}
		if s.heap[child].count >= entry.count {
			break
		}
		if s.heap[i] = s.heap[child]; s.heap[i].count != 0 {
			s.place[s.heap[i].hash] = i
		}
		i = child
	}
	s.heap[i], s.place[hash] = entry, i
}

func (s *spaceSaving) Estimate(hash uint64) float64 {
	if i, found := s.place[hash]; found {
		return float64(s.heap[i].count - s.heap[i].inherit)
	}
	return 0
}
