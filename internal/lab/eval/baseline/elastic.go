package baseline

import (
	"math"

	"github.com/sketchtap/sketchtap/internal/base/rng"
)

// The software version's parameters: a heavy bucket is a cache line with seven flows.
const (
	heavyFlows       = 7
	heavyBucketBytes = 64
	evictAt          = 8 // times the smallest flow's votes
)

type heavyFlow struct {
	hash      uint64
	votes     uint32
	alsoLight bool
}

type heavyBucket struct {
	flows   [heavyFlows]heavyFlow
	against uint32
}

type elastic struct {
	heavy []heavyBucket
	light []uint8
}

// Elastic is the Elastic Sketch of Yang and others, with a quarter of its memory in the heavy part.
func Elastic(bytes int) Sketch {
	buckets := max(1, bytes/4/heavyBucketBytes)
	return &elastic{make([]heavyBucket, buckets), make([]uint8, max(1, bytes-buckets*heavyBucketBytes))}
}

func (s *elastic) lightCounter(hash uint64) *uint8 {
	return &s.light[reduce(rng.Mix(hash), len(s.light))]
}

func (s *elastic) addLight(hash uint64, count uint32) {
	counter := s.lightCounter(hash)
	*counter = uint8(min(uint32(*counter)+count, math.MaxUint8))
}

func (s *elastic) Add(hash uint64) {
	bucket := &s.heavy[reduce(hash, len(s.heavy))]
	smallest := &bucket.flows[0]
	for i := range bucket.flows {
		flow := &bucket.flows[i]
		if flow.hash == hash || flow.votes == 0 {
			flow.hash = hash
			flow.votes++
			return
		}
		if flow.votes < smallest.votes {
			smallest = flow
		}
	}
	if bucket.against++; bucket.against < evictAt*smallest.votes {
		s.addLight(hash, 1)
		return
	}
	s.addLight(smallest.hash, smallest.votes)
	*smallest, bucket.against = heavyFlow{hash, 1, true}, 0
}

func (s *elastic) Estimate(hash uint64) float64 {
	light := float64(*s.lightCounter(hash))
	for _, flow := range &s.heavy[reduce(hash, len(s.heavy))].flows {
		if flow.hash == hash && flow.alsoLight {
			return float64(flow.votes) + light
		} else if flow.hash == hash {
			return float64(flow.votes)
		}
	}
	return light
}
