package tofino

import (
	"encoding/binary"
	"fmt"
	"iter"
	"math"

	"github.com/sketchtap/sketchtap/p4/internal/sighted"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// wide is a register whose cells have two halves.
type wide struct {
	high, low register
}

func (w *wide) at(slot, pipe int) uint64 {
	return uint64(w.high.at(slot, pipe))<<32 | uint64(w.low.at(slot, pipe))
}

// sample is the registers of one AROMA sample.
type sample struct {
	score     register
	addresses [len(addressRegisters)]wide
	transport *wide // nil for pairs
}

// held yields the slots that have an item, each with a hash that gives its slot and rank.
func (s *sample) held(pipe int) iter.Seq2[int, uint64] {
	return func(yield func(int, uint64) bool) {
		for slot := range s.score.slots() {
			if score := s.score.at(slot, pipe); score != 0 && !yield(slot, uint64(^score)<<32|uint64(slot)) {
				return
			}
		}
	}
}

func (s *sample) key(slot, pipe int) (key packet.Key) {
	for i, part := range [][]byte{key.Src[:8], key.Src[8:], key.Dst[:8], key.Dst[8:]} {
		binary.BigEndian.PutUint64(part, s.addresses[i].at(slot, pipe))
	}
	if s.transport != nil {
		transport := s.transport.at(slot, pipe)
		key.Proto, key.SrcPort, key.DstPort = uint8(transport>>32), uint16(transport>>16), uint16(transport)
	}
	return key
}

// bank is a dump whose registers are all there, and of one shape.
type bank struct {
	profile                report.Profile
	pipes                  int
	packets, flows, pairs  sample
	lengths                register
	flowPackets, flowBytes wide
	details                *details // nil in a dump of an earlier release's program
	flowHasher, pairHasher *packet.Hasher
}

// details are the header words of the sampled packets.
type details struct {
	ip, tagAndTCP, fragmentAndFrames wide
}

func newBank(d *dump) (b *bank, err error) {
	b = &bank{profile: d.Profile}
	options := d.Profile.HasherOptions()
	if b.flowHasher, err = packet.NewHasher(options); err != nil {
		return nil, err
	}
	options.Key = packet.Pair
	if b.pairHasher, err = packet.NewHasher(options); err != nil {
		return nil, err
	}

	if _, found := d.Registers[packetSample+framesRegister+".low"]; found {
		b.details = &details{}
	}
	for _, field := range b.fields() {
		r, found := d.Registers[field.name]
		switch {
		case !found:
			return nil, fmt.Errorf("the dump has no register %s", field.name)
		case r.slots() != d.Profile.Slots:
			return nil, fmt.Errorf("register %s has %d slots, and one bank of this profile %d", field.name, r.slots(), d.Profile.Slots)
		case b.pipes != 0 && r.pipes != b.pipes:
			return nil, fmt.Errorf("register %s has %d pipes, and others %d", field.name, r.pipes, b.pipes)
		}
		*field.into, b.pipes = r, r.pipes
	}
	return b, nil
}

type field struct {
	name string
	into *register
}

// fields lists what a dump must have. BF Runtime calls the only field of a plain register f1.
func (b *bank) fields() (all []field) {
	plain := func(name string, r *register) { all = append(all, field{name + ".f1", r}) }
	halves := func(name string, w *wide) {
		all = append(all, field{name + ".high", &w.high}, field{name + ".low", &w.low})
	}
	common := func(prefix string, s *sample) {
		plain(prefix+scoreRegister, &s.score)
		for i, name := range addressRegisters {
			halves(prefix+name, &s.addresses[i])
		}
	}
	b.packets.transport, b.flows.transport = new(wide), new(wide)
	common(packetSample, &b.packets)
	halves(packetSample+transportRegister, b.packets.transport)
	plain(packetSample+lengthRegister, &b.lengths)
	if b.details != nil {
		halves(packetSample+ipRegister, &b.details.ip)
		halves(packetSample+tagRegister, &b.details.tagAndTCP)
		halves(packetSample+framesRegister, &b.details.fragmentAndFrames)
	}
	common(flowSample, &b.flows)
	halves(flowSample+transportRegister, b.flows.transport)
	halves(flowSample+packetsRegister, &b.flowPackets)
	halves(flowSample+bytesRegister, &b.flowBytes)
	common(pairSample, &b.pairs)
	return all
}

func (b *bank) readPipe(pipe int) (*report.Report, error) {
	r, kind := report.New(b.profile), b.profile.Key
	for slot, hash := range b.packets.held(pipe) {
		length := b.lengths.at(slot, pipe)
		if length == 0 || length > math.MaxUint16 {
			return nil, fmt.Errorf("the packet in slot %d cannot have %d bytes", slot, length)
		}
		item, _ := r.Packets.Offer(hash)
		*item = report.Packet{Key: kind.Narrow(b.packets.key(slot, pipe)), Copies: 1, Length: length}
	}
	for slot, hash := range b.flows.held(pipe) {
		key, packets, bytes := kind.Narrow(b.flows.key(slot, pipe)), b.flowPackets.at(slot, pipe), b.flowBytes.at(slot, pipe)
		if err := b.checkHash(b.flowHasher, key, hash); err != nil {
			return nil, fmt.Errorf("the flow in slot %d %w", slot, err)
		}
		if packets == 0 || packets > bytes || bytes > maxCount {
			return nil, fmt.Errorf("the flow in slot %d cannot have %d packets of %d bytes", slot, packets, bytes)
		}
		item, _ := r.Flows.Offer(hash)
		*item = report.Flow{Key: key, Packets: packets, Bytes: bytes, Sightings: packets}
	}
	for slot, hash := range b.pairs.held(pipe) {
		key := b.pairs.key(slot, pipe)
		if err := b.checkHash(b.pairHasher, key, hash); err != nil {
			return nil, fmt.Errorf("the pair in slot %d %w", slot, err)
		}
		item, _ := r.Pairs.Offer(hash)
		*item = report.Pair{Src: key.Src, Dst: key.Dst}
	}
	return r, nil
}

// sighted describes the packet that wins a slot among the pipes. Its frames are added up over them.
func (b *bank) sighted(slot int) (p sighted.Packet) {
	best := uint32(0)
	for pipe := range b.pipes {
		if score, d := b.packets.score.at(slot, pipe), b.details; score > best {
			best, p = score, sighted.Packet{
				IPFront: d.ip.high.at(slot, pipe), IPMiddle: d.ip.low.at(slot, pipe),
				Tag: d.tagAndTCP.high.at(slot, pipe), TCP: d.tagAndTCP.low.at(slot, pipe),
				Fragment: d.fragmentAndFrames.high.at(slot, pipe), Frames: uint64(d.fragmentAndFrames.low.at(slot, pipe)),
			}
		} else if score == best {
			p.Frames += uint64(d.fragmentAndFrames.low.at(slot, pipe))
		}
	}
	return p
}

// checkHash keeps out a switch that hashes otherwise than its profile says. Its samples would
// merge without complaint, and count everything twice.
func (b *bank) checkHash(hasher *packet.Hasher, key packet.Key, hash uint64) error {
	rankAndSlot := uint64(math.MaxUint32)<<32 | uint64(b.profile.Slots-1)
	if hasher.FlowHash(key)&rankAndSlot != hash {
		return fmt.Errorf("(%v) does not hash to its slot and rank: the switch has another seed or key than the dump's profile, or the bank was in use", key)
	}
	return nil
}
