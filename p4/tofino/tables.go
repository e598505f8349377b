package tofino

import (
	"fmt"
	"math"
	"math/bits"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/sampler"
	"github.com/sketchtap/sketchtap/sketchflow"
)

// Options say how a switch is to measure.
type Options struct {
	Profile     report.Profile
	Rate        int
	SamplerSeed uint64
	SamplePort  int // where samples leave the chip
	HeaderBytes int // of the frame, in each sample
	Session     int // the first of four mirror sessions
}

// Setup is everything that a switch needs besides its ports and its forwarding.
type Setup struct {
	Profile   report.Profile `json:"profile"` // to be repeated in each dump
	Defines   map[string]int `json:"defines"` // what the program must be compiled with
	Mirrors   []Mirror       `json:"mirrors"`
	Tables    []Table        `json:"tables"`
	Registers []Register     `json:"registers"`
}

// Mirror is an ingress mirror session.
type Mirror struct {
	Session  int `json:"session"`
	Port     int `json:"port"`
	MaxBytes int `json:"max_bytes"`
}

// Table is all the entries of one table.
type Table struct {
	Name    string  `json:"name"`
	Entries []Entry `json:"entries"`
}

// Entry is one row of a table. The ranges of a table never overlap, so any priority will do.
type Entry struct {
	Exact  Fields               `json:"exact,omitempty"`
	Range  map[string][2]uint32 `json:"range,omitempty"` // both ends included
	Action string               `json:"action"`
	Data   Fields               `json:"data,omitempty"`
}

// Fields are values by the name of their key or parameter.
type Fields map[string]uint32

// Register is the first values of a register, for every pipe.
type Register struct {
	Name   string   `json:"name"`
	Values []uint32 `json:"values"`
}

func checkProfile(p report.Profile) error {
	switch err := p.Check(); {
	case err != nil:
		return err
	case p.Hash != packet.CRC:
		return fmt.Errorf("a Tofino computes the hash family crc, not %s", p.Hash)
	case p.Slots < minSlots || p.Slots > maxSlots:
		return fmt.Errorf("a Tofino's samples have %d to %d slots, not %d", minSlots, maxSlots, p.Slots)
	}
	return nil
}

func (o Options) check() error {
	const sessions, shortest, longest = 1 << 10, 64, 1024
	switch {
	case o.SamplePort < 0 || o.SamplePort >= pipes*portsPerPipe:
		return fmt.Errorf("sample port %d is not between 0 and %d", o.SamplePort, pipes*portsPerPipe-1)
	case o.SamplePort%portsPerPipe == recirculationPort:
		return fmt.Errorf("sample port %d is a recirculation port", o.SamplePort)
	case o.Session < 1 || o.Session > sessions-pipes:
		return fmt.Errorf("mirror session %d is not between 1 and %d", o.Session, sessions-pipes)
	case o.HeaderBytes < shortest || o.HeaderBytes > longest:
		return fmt.Errorf("%d header bytes is not between %d and %d", o.HeaderBytes, shortest, longest)
	}
	if err := checkProfile(o.Profile); err != nil {
		return err
	}
	return sampler.CheckRate(o.Rate)
}

// NewSetup works out the entries and values for the options.
func NewSetup(options Options) (*Setup, error) {
	if err := options.check(); err != nil {
		return nil, err
	}
	layers := sketchflow.Plan(options.Rate)
	if len(layers) < 1 || len(layers) > maxLayers {
		return nil, fmt.Errorf("rate %d takes %d layers, and the program has 1 to %d", options.Rate, len(layers), maxLayers)
	}
	sketch, err := sketchflow.New(sketchflow.Options{Rate: options.Rate, Seed: options.SamplerSeed, Words: layerWords, Layers: layers})
	if err != nil {
		return nil, err
	}
	snapshot := sketch.Snapshot()

	s := &Setup{Profile: options.Profile, Defines: map[string]int{
		"SKETCHTAP_KEY":       int(options.Profile.Key),
		"SKETCHTAP_SLOT_BITS": bits.TrailingZeros(uint(options.Profile.Slots)),
	}}
	s.addSubstitutions(options.Profile.Seed)
	s.addSessions(options)
	s.addEntry(snapshot.Entry)
	s.addVectors(snapshot.Layers)
	s.addPopcounts()
	s.addFiring(snapshot.Layers, options.SamplePort)

	words := Register{Name: sketchflowControl + "words"}
	for i := range snapshot.Layers {
		words.Values = append(words.Values, snapshot.Layers[i].Words...)
	}
	s.Registers = []Register{words}
	return s, nil
}

// addByteTable adds a table that maps a byte to a value.
func (s *Setup) addByteTable(name, action string, value func(uint8) uint32) {
	entries := make([]Entry, 256)
	for b := range entries {
		entries[b] = Entry{Exact: Fields{"byte": uint32(b)}, Action: action, Data: Fields{"value": value(uint8(b))}}
	}
	s.Tables = append(s.Tables, Table{name, entries})
}

func (s *Setup) addSubstitutions(seed uint64) {
	substitutions := packet.Substitutions(seed)
	for _, hash := range []string{"flow", "pair", "identity"} {
		for i := range substitutions {
			control := hashesControl + hash
			s.addByteTable(fmt.Sprint(control, ".substitute", i), fmt.Sprint(control, ".set", i),
				func(b uint8) uint32 { return uint32(substitutions[i][b]) })
		}
	}
}

func (s *Setup) addPopcounts() {
	for i := range 4 {
		control := fmt.Sprint(sketchflowControl, "byte", i)
		s.addByteTable(control+".lookup", control+".set", func(b uint8) uint32 { return uint32(bits.OnesCount8(b)) })
	}
}

func (s *Setup) addSessions(options Options) {
	table := Table{Name: sketchflowControl + "sessions"}
	for pipe := range pipes {
		session := options.Session + pipe
		s.Mirrors = append(s.Mirrors, Mirror{session, pipe*portsPerPipe + recirculationPort, copyHeaderBytes + options.HeaderBytes})
		table.Entries = append(table.Entries, Entry{
			Exact: Fields{"pipe": uint32(pipe)}, Action: sketchflowControl + "use_session", Data: Fields{"session": uint32(session)},
		})
	}
	s.Tables = append(s.Tables, table)
}

// addEntry takes the chance of entering the layers in units of 2^-64.
func (s *Setup) addEntry(chance uint64) {
	draws := max(1, uint32(math.Round(math.Ldexp(float64(chance), entryBits-64))))
	s.Tables = append(s.Tables, Table{entryTable, []Entry{
		{Range: map[string][2]uint32{"draw": {0, draws - 1}}, Action: sketchflowControl + "admit"},
	}})
}

func (s *Setup) addVectors(layers []sketchflow.LayerSnapshot) {
	var choices, masks, oneHots []Entry
	for i := range layers {
		layer, size := uint32(i), uint32(layers[i].Bits)
		for choice := range size {
			choices = append(choices, Entry{
				Exact:  Fields{"layer": layer},
				Range:  map[string][2]uint32{"draw": {choice << choiceBits / size, (choice+1)<<choiceBits/size - 1}},
				Action: sketchflowControl + "choose", Data: Fields{"value": choice},
			})
		}
		for v, vector := range &layers[i].Vectors {
			masks = append(masks, Entry{
				Exact:  Fields{"layer": layer, "vector": uint32(v)},
				Action: sketchflowControl + "set_mask", Data: Fields{"value": vector.Mask},
			})
			for choice, position := range vector.Positions {
				oneHots = append(oneHots, Entry{
					Exact:  Fields{"layer": layer, "vector": uint32(v), "choice": uint32(choice)},
					Action: sketchflowControl + "set_one_hot", Data: Fields{"value": 1 << position},
				})
			}
		}
	}
	s.Tables = append(s.Tables,
		Table{sketchflowControl + "choices", choices}, Table{sketchflowControl + "masks", masks}, Table{sketchflowControl + "one_hots", oneHots})
}

// addFiring says what follows each step, for the counts of set bits in the halves of a word at
// which its vector fires.
func (s *Setup) addFiring(layers []sketchflow.LayerSnapshot, samplePort int) {
	table := Table{Name: sketchflowControl + "fire"}
	for step := range 2 * len(layers) {
		var action string
		var data Fields
		switch {
		case step == 0:
			action = "start_copy"
		case step%2 == 0:
			action = "go_clear"
		case step < 2*len(layers)-1:
			action = "climb"
		default:
			action, data = "deliver", Fields{"sample_port": uint32(samplePort)}
		}
		shape := layers[step/2].Layer
		for ones := shape.Threshold; ones <= shape.Bits; ones++ {
			for low := range ones + 1 {
				table.Entries = append(table.Entries, Entry{
					Exact:  Fields{"step": uint32(step), "low": uint32(low), "high": uint32(ones - low)},
					Action: sketchflowControl + action, Data: data,
				})
			}
		}
	}
	s.Tables = append(s.Tables, table)
}
