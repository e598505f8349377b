package sketchflow

import "slices"

// Snapshot is a sketch's state, for loading into a switch.
type Snapshot struct {
	Entry  uint64 // the chance that an item enters the layers, in units of 2^-64
	Layers []LayerSnapshot
}

// LayerSnapshot is one layer. The top bits of a key's hash times Scramble choose its word, and
// the eight below them its vector.
type LayerSnapshot struct {
	Layer
	Scramble uint64
	Vectors  [vectorCount]Vector
	Words    []uint32
}

// Vector is the bits of a word that a key may set.
type Vector struct {
	Mask      uint32
	Positions []uint8 // of the mask's bits
}

// Snapshot copies the sketch's state, lowest layer first.
func (s *Sketch) Snapshot() Snapshot {
	snapshot := Snapshot{Entry: s.entry, Layers: make([]LayerSnapshot, len(s.layers))}
	for i, l := range s.layers {
		out := &snapshot.Layers[i]
		out.Layer, out.Scramble, out.Words = Layer{int(l.bits), l.threshold}, l.scramble, slices.Clone(l.words)
		if l.counts != nil {
			out.Words = l.countedWords()
		}
		for v := range out.Vectors {
			vector, number := &out.Vectors[v], uint8(v)&l.align
			for _, position := range l.positions[number/wordBits*MaxVectorBits:][:l.bits] {
				position = (position + number) % wordBits
				vector.Mask, vector.Positions = vector.Mask|1<<position, append(vector.Positions, position)
			}
		}
	}
	return snapshot
}
