// Package sketchflow samples close to every Nth item of each key, in fixed memory.
//
// It implements "SketchFlow: Per-Flow Systematic Sampling Using Sketch Saturation Event" (Jang,
// Min, Moon, Mohaisen and Nyang). A key owns a few bits of one word in each layer. An item sets
// one of them at random; when enough are set they are cleared and the next layer takes a step.
// The item that fires the top layer is sampled.
//
// Beyond the paper, a sketch starts warm, meets any whole-number rate, and has vectors that are
// either the same or share no bit. That gives every item a chance of exactly one in N.
package sketchflow

import (
	"fmt"
	"math"
	"math/bits"
	"slices"

	"github.com/sketchtap/sketchtap/internal/base/hugemem"
	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/sampler"
)

// DefaultWords is the size of each layer: 128 KB.
const DefaultWords = 1 << 15

const (
	maxLayers  = 8
	maxWords   = 1 << 24
	minStratum = 4
)

// Options configure a Sketch. Only Rate is required.
type Options struct {
	Rate  int    // sample one item in Rate
	Seed  uint64 // private to this sketch
	Words int    // 32-bit words in each layer, a power of two; as many as take 128 KB if 0

	// Layers, lowest first, replaces [Plan]. Their intervals may multiply to at most Rate.
	Layers []Layer
	// Cold starts empty, as the paper does. Such a sketch swallows items until it has filled.
	Cold bool
	// Overlap lets the vectors of a word share some bits, as the paper does. Keys with far fewer
	// than Rate items are then sampled a few percent too rarely.
	Overlap bool
}

// Sketch is a [sampler.Sampler]. It is never cleared.
type Sketch struct {
	layers []*layer
	rate   int
	source rng.Source

	entry   uint64 // the chance that an item enters the layers, in units of 2^-64
	stratum uint64 // items for each that enters, in units of 2^-32, if at least minStratum
}

var _ sampler.Sampler = (*Sketch)(nil)

// New returns a sketch that samples one item in options.Rate.
func New(options Options) (*Sketch, error) {
	if err := sampler.CheckRate(options.Rate); err != nil {
		return nil, err
	}
	words, shapes := options.Words, options.Layers
	if words == 0 {
		words = DefaultWords
	}
	if words < 1 || words > maxWords || words&(words-1) != 0 {
		return nil, fmt.Errorf("%d words is not a power of two up to %d", words, maxWords)
	}
	if shapes == nil {
		shapes = Plan(options.Rate)
	}

	s := &Sketch{rate: options.Rate, source: rng.Source(options.Seed)}
	interval := 1.0
	for _, shape := range shapes {
		if shape.Threshold < 1 || shape.Threshold > shape.Bits || shape.Bits > MaxVectorBits {
			return nil, fmt.Errorf("a layer cannot fire at %d of %d bits (at most %d)", shape.Threshold, shape.Bits, MaxVectorBits)
		}
		if interval *= shape.Interval(); interval > float64(options.Rate) {
			return nil, fmt.Errorf("the layers sample more rarely than 1 in %d", options.Rate)
		}
		size := words
		if options.Words == 0 && shape.counted(options.Overlap) {
			size = defaultVectors << shape.widthBits() / wordBits
		}
		l := newLayer(shape, size, options.Overlap, &s.source)
		if !options.Cold {
			l.warm(&s.source)
		}
		hugemem.Promote(l.words)
		hugemem.Promote(l.counts)
		s.layers = append(s.layers, l)
	}
	s.entry = math.MaxUint64
	if chance := interval / float64(options.Rate); chance < 1 {
		s.entry = uint64(math.Ldexp(chance, 64))
	}
	if stratum := float64(options.Rate) / interval; stratum >= minStratum && interval > 2 {
		s.stratum = uint64(math.Ldexp(stratum, 32))
	}
	return s, nil
}

// Rate implements [sampler.Sampler].
func (s *Sketch) Rate() int { return s.rate }

// Pick implements [sampler.Sampler]. It takes all the items through one layer before the next,
// which gives the same samples as one item at a time, with no unpredictable branch.
func (s *Sketch) Pick(hashes []uint64, picked []int) []int {
	before := len(picked)
	picked = slices.Grow(picked, len(hashes))
	rows := picked[before : before+len(hashes)]
	if s.stratum != 0 && len(rows) < math.MaxInt32 {
		rows = s.admitByStrata(rows)
	} else {
		rows = s.admit(rows)
	}
	for _, l := range s.layers {
		rows = l.filter(hashes, rows, &s.source)
	}
	return picked[:before+len(rows)]
}

// admit lists in rows which of the next len(rows) items enter the sketch.
func (s *Sketch) admit(rows []int) []int {
	admitted := 0
	for first := 0; first < len(rows); first += 64 {
		for group := s.source.Bernoulli(s.entry, 1<<min(64, len(rows)-first)-1); group != 0; group &= group - 1 {
			rows[admitted] = first + bits.TrailingZeros64(group)
			admitted++
		}
	}
	return rows[:admitted]
}

// admitByStrata is admit for a small chance: one item at random from each stretch of 1/chance. That
// is as fair, and its loops have lengths that the processor can predict. An item on a border may
// enter twice, but cannot fire twice.
func (s *Sketch) admitByStrata(rows []int) []int {
	admitted, random := 0, s.source.Uint64()
	for start := uint64(0); start < uint64(len(rows))<<32; start += s.stratum {
		random = nextRandom(random)
		offset, _ := bits.Mul64(random, s.stratum)
		rows[admitted] = int((start + offset) >> 32)
		admitted++
	}
	if admitted > 0 && rows[admitted-1] >= len(rows) {
		admitted--
	}
	return rows[:admitted]
}
