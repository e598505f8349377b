package tofino

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/sampler"
	"github.com/sketchtap/sketchtap/test/testbed"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func testOptions(rate int) Options {
	return Options{Profile: testProfile(), Rate: rate, SamplerSeed: 1, SamplePort: 64, HeaderBytes: 128, Session: 200}
}

// lookup is a table, indexed by up to three of its exact keys.
type lookup map[[3]uint32][]Entry

func (s *Setup) index(name string, keys ...string) lookup {
	l := lookup{}
	for _, entry := range s.Tables[slices.IndexFunc(s.Tables, func(t Table) bool { return t.Name == name })].Entries {
		var key [3]uint32
		for i, name := range keys {
			key[i] = entry.Exact[name]
		}
		l[key] = append(l[key], entry)
	}
	return l
}

// value is that of an entry that must exist.
func (l lookup) value(key [3]uint32) uint32 { return l[key][0].Data["value"] }

func (l lookup) drawn(key [3]uint32, draw uint32) *Entry {
	for i, entry := range l[key] {
		if span := entry.Range["draw"]; span[0] <= draw && draw <= span[1] {
			return &l[key][i]
		}
	}
	return nil
}

// walker follows a frame and its copy through a Setup's tables, as sketchflow.p4 describes it.
// A copy ends its passes before the next frame comes.
type walker struct {
	entry, choices, masks, oneHots, fire lookup
	popcounts                            [4]lookup
	words                                []uint32
	random                               *rand.Rand
	recirculations                       int
}

func newWalker(s *Setup) *walker {
	w := &walker{
		entry:   s.index(sketchflowControl + "entry"),
		choices: s.index(sketchflowControl+"choices", "layer"),
		masks:   s.index(sketchflowControl+"masks", "layer", "vector"),
		oneHots: s.index(sketchflowControl+"one_hots", "layer", "vector", "choice"),
		fire:    s.index(sketchflowControl+"fire", "step", "low", "high"),
		words:   slices.Clone(s.Registers[0].Values), random: rand.New(rand.NewPCG(1, 2)),
	}
	for i := range w.popcounts {
		w.popcounts[i] = s.index(fmt.Sprint(sketchflowControl, "byte", i, ".lookup"), "byte")
	}
	return w
}

func (w *walker) samples(place uint32) bool {
	if w.entry.drawn([3]uint32{}, w.random.Uint32N(1<<entryBits)) == nil {
		return false
	}
	for step := uint32(0); ; step++ {
		layer, vector := step/2, place>>24
		cell, mask := &w.words[layer*layerWords+place%layerWords], w.masks.value([3]uint32{layer, vector})
		if step%2 == 0 {
			choice := w.choices.drawn([3]uint32{layer}, w.random.Uint32N(1<<choiceBits)).Data["value"]
			*cell |= w.oneHots.value([3]uint32{layer, vector, choice})
		}
		word := *cell & mask
		if step%2 == 1 {
			*cell &^= mask
		}
		key := [3]uint32{step}
		for i, popcount := range w.popcounts {
			key[1+i/2] += popcount.value([3]uint32{word >> (8 * i) & 0xFF})
		}
		if w.fire[key] == nil {
			return false
		}
		switch w.fire[key][0].Action {
		case sketchflowControl + "deliver":
			return true
		case sketchflowControl + "climb":
			place = crc32.Checksum(binary.BigEndian.AppendUint32(nil, place), castagnoli)
		}
		w.recirculations++
	}
}

func TestTheTablesSampleAtTheRateAndBeatRandomSampling(t *testing.T) {
	const flows, samplesEach = 200, 20
	for _, rate := range []int{10, 100, 1000} {
		w := newWalker(testbed.Must(NewSetup(testOptions(rate))))
		places, counts := make([]uint32, flows), make([]float64, flows)
		for i := range places {
			places[i] = w.random.Uint32()
		}
		frames := flows * samplesEach * rate
		for i := range frames {
			if w.samples(places[i%flows]) {
				counts[i%flows]++
			}
		}
		var mean, squares float64
		for _, count := range counts {
			mean += count / samplesEach / flows
			miss := count/samplesEach - 1
			squares += miss * miss / flows
		}
		deviation, random := math.Sqrt(squares), math.Sqrt((1-1/float64(rate))/samplesEach)
		t.Logf("rate %d: %.3f of the samples due, error %.3f against %.3f, %.4f recirculations a frame",
			rate, mean, deviation, random, float64(w.recirculations)/float64(frames))
		if math.Abs(mean-1) > 0.05 || deviation > 0.6*random {
			t.Errorf("rate %d is off target", rate)
		}
	}
}

func TestTheTablesGiveTheAgentsHash(t *testing.T) {
	s, hasher := testbed.Must(NewSetup(testOptions(1000))), testbed.Must(packet.NewHasher(testProfile().HasherOptions()))
	for _, name := range []string{"flow", "pair", "identity"} {
		var tables [4]lookup
		for i := range tables {
			tables[i] = s.index(fmt.Sprint(hashesControl, name, ".substitute", i), "byte")
		}
		for port := range uint16(2000) {
			key := packet.Key{Src: packet.Addr{1, 2}, Dst: packet.Addr{15: 3}, SrcPort: port}
			record := slices.Concat(key.Src[:], key.Dst[:], binary.BigEndian.AppendUint16(nil, port), make([]byte, 30))
			a, b := crc32.ChecksumIEEE(record), crc32.Checksum(record, castagnoli)
			var message []byte
			for i, table := range tables {
				message = binary.BigEndian.AppendUint16(message, uint16(table.value([3]uint32{a >> (24 - 8*i) & 0xFF})))
			}
			message = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(message, a), b)
			if got := uint64(crc32.ChecksumIEEE(message))<<32 | uint64(crc32.Checksum(message, castagnoli)); got != hasher.FlowHash(key) {
				t.Fatalf("the %s tables hash %v to %x, want %x", name, key, got, hasher.FlowHash(key))
			}
		}
	}
}

func TestTheExtremeRatesFit(t *testing.T) {
	for _, rate := range []int{3, sampler.MaxRate} {
		if _, err := NewSetup(testOptions(rate)); err != nil {
			t.Error(err)
		}
	}
}

func TestWrongOptionsAreNamed(t *testing.T) {
	for cause, spoil := range map[string]func(*Options){
		"takes 0 layers":       func(o *Options) { o.Rate = 2 },
		"rate":                 func(o *Options) { o.Rate = -1 },
		"power of two":         func(o *Options) { o.Profile.Slots = 1000 },
		"sample port 512":      func(o *Options) { o.SamplePort = 512 },
		"a recirculation port": func(o *Options) { o.SamplePort = 196 },
		"mirror session 1021":  func(o *Options) { o.Session = 1021 },
		"0 header bytes":       func(o *Options) { o.HeaderBytes = 0 },
	} {
		options := testOptions(1000)
		spoil(&options)
		_, err := NewSetup(options)
		expectCause(t, err, cause)
	}
}
