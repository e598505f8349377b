package eval

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"

	"github.com/sketchtap/sketchtap/dataplane/pcapfile"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/packet"
)

// trace is traffic as a sequence of flow numbers. Flows are numbered by their first packet, so a
// trace's start uses the start of its tables.
type trace struct {
	packets []uint32
	keys    []packet.Key
	sizes   []float64
	hashes  []uint64 // the agent's flow hashes
	numbers map[packet.Key]uint32

	origin string   // for the report
	notes  []string // about reading it
}

// maxFlows keeps a capture that is all new flows within the memory of an ordinary one.
const maxFlows = 1 << 22

func (t *trace) add(key packet.Key) {
	if last := len(t.packets) - 1; last >= 0 && t.keys[t.packets[last]] == key {
		t.packets = append(t.packets, t.packets[last])
		return
	}
	number, known := t.numbers[key]
	if !known {
		number = uint32(len(t.keys))
		t.numbers[key], t.keys = number, append(t.keys, key)
	}
	t.packets = append(t.packets, number)
}

func loadTrace(ctx context.Context, config Config) (t *trace, err error) {
	t = &trace{numbers: map[packet.Key]uint32{}}
	if config.Input == "" {
		t.generate(ctx, config)
	} else if err := t.read(ctx, config); err != nil {
		return nil, err
	}
	hasher, err := packet.NewHasher(packet.HasherOptions{Seed: config.Seed})
	if err != nil {
		return nil, err
	}
	for _, key := range t.keys {
		t.hashes = append(t.hashes, hasher.FlowHash(key))
	}
	return t.first(len(t.packets)), ctx.Err()
}

func (t *trace) generate(ctx context.Context, config Config) {
	traffic := synth.Defaults()
	traffic.Seed, traffic.Packets = config.Seed, config.Packets
	t.origin, t.packets = "synthetic traffic, calibrated to the flow counts in Table I of the AROMA paper", make([]uint32, 0, config.Packets)
	for p := range traffic.Traffic() {
		if t.add(p.Key); len(t.packets)%(1<<16) == 0 && ctx.Err() != nil {
			return
		}
	}
}

func (t *trace) read(ctx context.Context, config Config) error {
	file, err := pcapfile.Open(config.Input)
	if err != nil {
		return err
	}
	defer file.Close()
	defer context.AfterFunc(ctx, file.Interrupt)()
	parser, err := packet.NewParser(packet.ParserOptions{Decap: config.Decap})
	if err != nil {
		return err
	}
	t.origin = "the capture " + config.Input
	for batch := new(packet.Batch); ctx.Err() == nil; {
		burst, err := file.Receive()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
		parser.Parse(burst, batch)
		for row := range batch.Count {
			if len(t.packets) == config.Packets || len(t.keys) == maxFlows {
				t.notes = []string{fmt.Sprintf("only the first %d packets are used; the limits are --packets and %d flows", len(t.packets), maxFlows)}
				return nil
			}
			if batch.IsIP(row) {
				t.add(batch.Key(row))
			}
		}
	}
	t.notes = file.Warnings()
	return nil
}

// first is the start of the trace, with the true sizes of that part.
func (t *trace) first(packets int) *trace {
	part := *t
	part.packets, part.sizes = t.packets[:min(packets, len(t.packets))], nil
	for _, flow := range part.packets {
		if int(flow) == len(part.sizes) {
			part.sizes = append(part.sizes, 0)
		}
		part.sizes[flow]++
	}
	part.keys, part.hashes = t.keys[:len(part.sizes)], t.hashes[:len(part.sizes)]
	return &part
}

func (t *trace) total() float64 { return float64(len(t.packets)) }

// bursts yields the packets' flow numbers and hashes, a burst at a time.
func (t *trace) bursts() iter.Seq2[[]uint32, []uint64] {
	return func(yield func([]uint32, []uint64) bool) {
		var hashes [packet.MaxBurst]uint64
		for flows := range slices.Chunk(t.packets, packet.MaxBurst) {
			for i, flow := range flows {
				hashes[i] = t.hashes[flow]
			}
			if !yield(flows, hashes[:len(flows)]) {
				return
			}
		}
	}
}

// estimates asks about every flow.
func (t *trace) estimates(of func(hash uint64) float64) []float64 {
	estimates := make([]float64, len(t.hashes))
	for flow, hash := range t.hashes {
		estimates[flow] = of(hash)
	}
	return estimates
}

// lengths are powers of two up to the whole trace, and the whole trace.
func (t *trace) lengths() (lengths []int) {
	for n := min(1<<16, max(1, len(t.packets)/8)); n < len(t.packets); n *= 2 {
		lengths = append(lengths, n)
	}
	return append(lengths, len(t.packets))
}
