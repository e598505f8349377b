package lss

import (
	"math/bits"

	"github.com/sketchtap/sketchtap/internal/base/rng"
)

type bucket struct {
	sum, count uint64
}

func (b bucket) mean() float64 { return float64(b.sum) / float64(max(b.count, 1)) }

// cluster is the bucket array of one class.
type cluster struct {
	buckets  []bucket
	variance float64 // of its values, once sealed
	squares  float64 // their sum of squares, until then
}

func newClusters(m *model, buckets int) []cluster {
	clusters := make([]cluster, len(m.classes))
	for i, share := range m.allocate(buckets) {
		clusters[i].buckets = make([]bucket, share)
	}
	return clusters
}

func (c *cluster) bucket(key uint64) *bucket {
	i, _ := bits.Mul64(rng.Mix(key), uint64(len(c.buckets)))
	return &c.buckets[i]
}

func (c *cluster) totals() (total bucket) {
	for _, b := range c.buckets {
		total.sum, total.count = total.sum+b.sum, total.count+b.count
	}
	return total
}

func (c *cluster) seal() {
	total := c.totals()
	c.variance = max(0, c.squares/float64(max(total.count, 1))-total.mean()*total.mean())
}

// estimate is exact for a key that is alone in its bucket.
func (c *cluster) estimate(key uint64) Estimate {
	b := c.bucket(key)
	return Estimate{Value: b.mean(), Variance: c.variance * (1 - 1/float64(max(b.count, 1)))}
}
