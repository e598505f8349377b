package lss

import (
	"maps"
	"math"
	"slices"
)

// histogram counts how often each value occurs.
type histogram map[uint64]int

func (h histogram) items() (count int) {
	for _, n := range h {
		count += n
	}
	return count
}

// class is one cluster of a model.
type class struct {
	centre  float64
	entropy float64 // of its values, from 0 to 1
	density float64 // its share of the items
}

// model says which cluster a value belongs to.
type model struct {
	classes []class
	bounds  []uint64 // the smallest value of each class but the first
}

func (m *model) classOf(value uint64) int {
	i, found := slices.BinarySearch(m.bounds, value)
	if found {
		i++
	}
	return i
}

// scale is what distances between sizes are measured on.
type scale struct {
	to, from func(float64) float64
}

func scaleOf(linear bool) scale {
	if same := func(x float64) float64 { return x }; linear {
		return scale{same, same}
	}
	return scale{math.Log, math.Exp}
}

func newModel(classes []class, s scale) *model {
	m := &model{classes: classes}
	for i := 1; i < len(classes); i++ {
		m.bounds = append(m.bounds, uint64(s.from((s.to(classes[i-1].centre)+s.to(classes[i].centre))/2))+1)
	}
	return m
}

// train clusters the values. With fewer distinct values than clusters, the rest go to sizes that
// have not been seen, so that a quiet window leaves a model that suits a busy one.
func train(values histogram, clusters int, s scale) *model {
	items := float64(max(values.items(), 1))
	padded := histogram{}
	maps.Copy(padded, values)
	for size := uint64(1); len(padded) < clusters; size += size/2 + 1 {
		padded[size] += 0
	}
	sorted := slices.Sorted(maps.Keys(padded))
	points, weights := make([]float64, len(sorted)), make([]float64, len(sorted))
	for i, value := range sorted {
		points[i], weights[i] = s.to(float64(value)), max(float64(padded[value]), 1)
	}

	starts := append(partition(points, weights, clusters), len(sorted))
	classes := make([]class, clusters)
	for c := range classes {
		from, to := starts[c], starts[c+1]
		var weight, sum, entropy float64
		for i := from; i < to; i++ {
			weight, sum = weight+weights[i], sum+weights[i]*points[i]
		}
		for _, w := range weights[from:to] {
			entropy -= w / weight * math.Log(w/weight)
		}
		classes[c] = class{centre: s.from(sum / weight), entropy: entropy / math.Log(float64(max(2, to-from))), density: weight / items}
	}
	return newModel(classes, s)
}

// allocate shares out buckets by entropy, centre and density, and gives every class at least one.
// The last class always counts as uncertain, because it has no upper end.
func (m *model) allocate(buckets int) []int {
	weights, total := make([]float64, len(m.classes)), 0.0
	for i, c := range m.classes {
		if i == len(m.classes)-1 {
			c.entropy = 1
		}
		weights[i] = c.entropy * c.centre * c.density
		total += weights[i]
	}
	shares := make([]int, len(weights))
	for i, weight := range weights {
		shares[i] = 1 + int(float64(max(0, buckets-len(weights)))*weight/total)
	}
	return shares
}
