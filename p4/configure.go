package p4

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/sampler"
	"github.com/sketchtap/sketchtap/sketchflow"
)

const (
	layers = 5
	// warmWords are drawn for a layer, and each fills a run of its cells, because Thrift writes one
	// value a call. Neighbouring cells belong to unrelated flows.
	warmWords = 1024
)

// setup makes calls until one fails.
type setup struct {
	*Switch
	err error
}

func (s *setup) do(step func() error) {
	if s.err == nil {
		s.err = step()
	}
}

// number is a parameter of an action.
func number(n uint64) value { return text(string(binary.BigEndian.AppendUint64(nil, n))) }

// setDefault and addEntry take a table and an action of the same control, whose path is within.
func (s *setup) setDefault(within, table, action string, data ...value) {
	s.do(func() error { return s.client.setDefault(s.name(within+table), s.name(within+action), data...) })
}

func (s *setup) addEntry(within, table string, key int, action string, data ...value) {
	s.do(func() error {
		return s.client.addEntry(s.name(within+table), uint8(key), s.name(within+action), data...)
	})
}

func (s *setup) clear(table string) { s.do(func() error { return s.client.clear(s.name(table)) }) }

func (s *setup) fill(register string, first, count int, cell uint64) {
	s.do(func() error { return s.client.fill(s.name(register), uint32(first), uint32(count), cell) })
}

// configure stops the measuring, and starts it again from nothing. Forwarding goes on.
func (s *Switch) configure() error {
	c := &setup{Switch: s}
	c.fill(ownerRegister, 0, 1, s.owner&^running)
	c.hashes()
	c.sampler()
	for bank := range 2 {
		c.do(func() error { return s.clearBank(bank) })
	}
	c.fill("active_bank", 0, 1, 0)
	c.fill("samples_taken", 0, 1, 0)
	c.fill(ownerRegister, 0, 1, s.owner)
	return c.err
}

func (s *setup) hashes() {
	profile := s.options.Profile
	var ones packet.Addr
	ones[0] = 1
	kept := profile.Key.Narrow(packet.Key{Src: ones, Dst: ones, Proto: 1})
	data := []value{number(-uint64(kept.Src[0])), number(-uint64(kept.Dst[0])), number(-uint64(kept.Proto))}

	if profile.Hash == packet.NH {
		for _, key := range packet.NHKeys(profile.Seed) {
			data = append(data, number(key))
		}
		s.setDefault("hashing.", "nh_keys", "compute", data...)
		return
	}
	s.setDefault("hashing.", "crc_key", "narrow", data...)
	for _, crc := range s.program.customCRCs() {
		s.do(func() error { return s.client.useCRC32C(crc) })
	}
	for _, hash := range []string{"flow", "pair", "identity"} {
		for i, table := range packet.Substitutions(profile.Seed) {
			within := fmt.Sprintf("hashing.%s.byte%d.", hash, i)
			s.clear(within + "entries")
			for key, entry := range table {
				s.addEntry(within, "entries", key, "substitute", number(uint64(entry)))
			}
		}
	}
}

func layerPath(i int) string { return fmt.Sprintf("sampler.layer%d.", i) }

func (s *setup) sampler() {
	s.clear("sampler.kind")
	for i := range layers {
		s.clear(layerPath(i) + "shape")
		s.clear(layerPath(i) + "vectors")
	}
	o := s.options
	if o.Sampler == "" {
		return
	}
	s.do(func() error { return s.client.mirror(uint32(o.MirrorSession), uint32(o.CPUPort)) })
	s.setDefault("", "mirror", "set_mirror", number(uint64(o.MirrorSession)))

	const chanceBits = 48
	switch rate := uint64(o.Rate); o.Sampler {
	case "random":
		s.setDefault("sampler.", "kind", "enter", number(1<<chanceBits/rate))
	case "stride":
		s.do(func() error { return s.client.reset(s.name("sampler.countdowns")) })
		s.setDefault("sampler.", "kind", "stride", number(rng.Mix(o.SamplerSeed+rng.Golden)|1), number(rate), number(uint64(sampler.StrideJitter(o.Rate))))
	default:
		sketch, err := sketchflow.New(sketchflow.Options{Rate: o.Rate, Seed: o.SamplerSeed, Words: warmWords})
		if s.err = cmp.Or(s.err, err); s.err != nil {
			return
		}
		snapshot := sketch.Snapshot()
		for i := range snapshot.Layers {
			s.layer(layerPath(i), &snapshot.Layers[i])
		}
		s.setDefault("sampler.", "kind", "enter", number(snapshot.Entry>>(64-chanceBits)+1))
	}
}

func (s *setup) layer(within string, layer *sketchflow.LayerSnapshot) {
	s.setDefault(within, "shape", "place", number(layer.Scramble), number(uint64(layer.Bits)), number(uint64(layer.Threshold)))
	for key, vector := range &layer.Vectors {
		positions := slices.Clone(vector.Positions)
		slices.Reverse(positions)
		s.addEntry(within, "vectors", key, "step", number(uint64(vector.Mask)), text(string(positions)))
	}
	run := s.program.size(within+"words") / warmWords
	for i, word := range layer.Words {
		s.fill(within+"words", i*run, run, uint64(word))
	}
}
