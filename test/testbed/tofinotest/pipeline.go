package tofinotest

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
)

// Entry is a row of a table, as `tofino tables` prints it.
type Entry struct {
	Exact  map[string]uint32
	Range  map[string][2]uint32
	Action string
	Data   map[string]uint32
}

// lookup is a table, indexed by up to three of its exact keys.
type lookup map[[3]uint32][]Entry

func index(entries []Entry, keys ...string) lookup {
	l := lookup{}
	for _, entry := range entries {
		var key [3]uint32
		for i, name := range keys {
			key[i] = entry.Exact[name]
		}
		l[key] = append(l[key], entry)
	}
	return l
}

// value is 0 for a miss, as the program's default actions have it.
func (l lookup) value(key [3]uint32) uint32 {
	if l[key] == nil {
		return 0
	}
	return l[key][0].Data["value"]
}

func (l lookup) drawn(key [3]uint32, draw uint32) (e Entry, hit bool) {
	for _, entry := range l[key] {
		if span := entry.Range["draw"]; span[0] <= draw && draw <= span[1] {
			return entry, true
		}
	}
	return e, false
}

const sketchflow = "Ingress.sketchflow."

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Pipeline walks through the loaded tables, as hashes.p4 and sketchflow.p4 describe it.
type Pipeline struct {
	Recirculations int

	substitutions                                  map[string][4]lookup
	entry, sessions, choices, masks, oneHots, fire lookup
	popcounts                                      [4]lookup
	random                                         *rand.Rand
}

// NewPipeline takes the entries by their table's name.
func NewPipeline(tables map[string][]Entry) *Pipeline {
	p := &Pipeline{
		entry:    index(tables[sketchflow+"entry"]),
		sessions: index(tables[sketchflow+"sessions"], "pipe"),
		choices:  index(tables[sketchflow+"choices"], "layer"),
		masks:    index(tables[sketchflow+"masks"], "layer", "vector"),
		oneHots:  index(tables[sketchflow+"one_hots"], "layer", "vector", "choice"),
		fire:     index(tables[sketchflow+"fire"], "step", "low", "high"),
		random:   rand.New(rand.NewPCG(1, 2)), substitutions: map[string][4]lookup{},
	}
	for i := range p.popcounts {
		p.popcounts[i] = index(tables[fmt.Sprint(sketchflow, "byte", i, ".lookup")], "byte")
		for _, hash := range []string{"flow", "pair", "identity"} {
			all := p.substitutions[hash]
			all[i] = index(tables[fmt.Sprint("Ingress.hashes.", hash, ".substitute", i)], "byte")
			p.substitutions[hash] = all
		}
	}
	return p
}

// Hash returns the flow, pair or identity hash of a record of 64 bytes, and its first CRC.
func (p *Pipeline) Hash(name string, record []byte) (hash uint64, first uint32) {
	a, b := crc32.ChecksumIEEE(record), crc32.Checksum(record, castagnoli)
	var message []byte
	for i, table := range p.substitutions[name] {
		message = binary.BigEndian.AppendUint16(message, uint16(table.value([3]uint32{a >> (24 - 8*i) & 0xFF})))
	}
	message = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(message, a), b)
	return uint64(crc32.ChecksumIEEE(message))<<32 | uint64(crc32.Checksum(message, castagnoli)), a
}

// Sample returns the port by which a frame's copy is delivered, if it is. The copy ends its passes
// before the next frame comes.
func (p *Pipeline) Sample(words []uint32, place uint32) (port uint32, delivered bool) {
	const entryBits, choiceBits, layerWords = 16, 12, 1 << 14
	if _, admitted := p.entry.drawn([3]uint32{}, p.random.Uint32N(1<<entryBits)); !admitted {
		return 0, false
	}
	for step := uint32(0); ; step++ {
		layer, vector := step/2, place>>24
		cell, mask := &words[layer*layerWords+place%layerWords], p.masks.value([3]uint32{layer, vector})
		if step%2 == 0 {
			choice, _ := p.choices.drawn([3]uint32{layer}, p.random.Uint32N(1<<choiceBits))
			*cell |= p.oneHots.value([3]uint32{layer, vector, choice.Data["value"]})
		}
		word := *cell & mask
		if step%2 == 1 {
			*cell &^= mask
		}
		key := [3]uint32{step}
		for i, popcount := range p.popcounts {
			key[1+i/2] += popcount.value([3]uint32{word >> (8 * i) & 0xFF})
		}
		if p.fire[key] == nil {
			return 0, false
		}
		switch fired := p.fire[key][0]; fired.Action {
		case sketchflow + "deliver":
			return fired.Data["sample_port"], true
		case sketchflow + "climb":
			place = crc32.Checksum(binary.BigEndian.AppendUint32(nil, place), castagnoli)
		}
		p.Recirculations++
	}
}
