package p4

import (
	"encoding/binary"
	"fmt"

	"github.com/sketchtap/sketchtap/aroma"
	"github.com/sketchtap/sketchtap/p4/internal/sighted"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// The layout of aroma.p4.
const (
	cellBytes = 6

	rankCell    = 0
	packetsCell = 1
	bytesCell   = 2
	itemCell    = 3
	slotCells   = 10

	firstTimeCell = 0
	lastTimeCell  = 1
	wordsCell     = 2
	detailCells   = 10

	notIPCounters     = 0
	ipCounters        = 2
	malformedCounters = 4
	counterCells      = 6
)

// Bank is one epoch's registers, cell by cell.
type Bank struct {
	Packets, Flows, Pairs []uint64
	Counters              []uint64
	Details               []uint64 // nil from a program of an earlier release
	// Origin is when the switch's clock stood at zero, in Unix microseconds.
	Origin int64 `json:"-"`
}

const detailsRegister = "details.cells"

// registers names the arrays within SketchtapBank that each epoch needs cleared.
func (b *Bank) registers() map[string]*[]uint64 {
	return map[string]*[]uint64{"packets.cells": &b.Packets, "flows.cells": &b.Flows, "pairs.cells": &b.Pairs, "counters": &b.Counters}
}

func framesIn(counters []uint64) (frames uint64) {
	for i := 0; i < len(counters); i += 2 {
		frames += counters[i]
	}
	return frames
}

// Report makes a Report with one tap. Its names, times and ID are left to the caller.
func (b *Bank) Report(profile report.Profile) (*report.Report, error) {
	for name, cells := range b.registers() {
		want := slotCells * profile.Slots
		if cells == &b.Counters {
			want = counterCells
		}
		if len(*cells) != want {
			return nil, fmt.Errorf("register %s has %d cells, not %d", name, len(*cells), want)
		}
	}
	if b.Details != nil && len(b.Details) != detailCells*profile.Slots {
		return nil, fmt.Errorf("register %s has %d cells, not %d", detailsRegister, len(b.Details), detailCells*profile.Slots)
	}
	r, c := report.New(profile), b.Counters
	r.Taps = []report.Tap{{Counters: report.Counters{
		Frames: framesIn(c), Bytes: c[notIPCounters+1] + c[ipCounters+1] + c[malformedCounters+1],
		NonIP: c[notIPCounters], Malformed: c[malformedCounters], IPBytes: c[ipCounters+1],
	}}}
	fillSample(r.Packets, b.Packets, func(key packet.Key, length uint32, _ []uint64) report.Packet {
		return report.Packet{Key: profile.Key.Narrow(key), Copies: 1, Length: length}
	})
	fillSample(r.Flows, b.Flows, func(key packet.Key, _ uint32, slot []uint64) report.Flow {
		return report.Flow{Key: profile.Key.Narrow(key), Packets: slot[packetsCell], Bytes: slot[bytesCell], Sightings: slot[packetsCell]}
	})
	fillSample(r.Pairs, b.Pairs, func(key packet.Key, _ uint32, _ []uint64) report.Pair {
		return report.Pair{Src: key.Src, Dst: key.Dst}
	})
	return r, nil
}

func fillSample[T any](sample *aroma.Sample[T], cells []uint64, read func(key packet.Key, length uint32, slot []uint64) T) {
	for index := range sample.Slots() {
		slot := cells[index*slotCells:][:slotCells]
		item, fresh := sample.Offer(uint64(^uint32(slot[rankCell]))<<32 | uint64(index))
		if !fresh { // an empty slot
			continue
		}
		b := bytesOf(slot[itemCell:])
		*item = read(packet.Key{
			Src: packet.Addr(b[:16]), Dst: packet.Addr(b[16:32]),
			SrcPort: binary.BigEndian.Uint16(b[32:]), DstPort: binary.BigEndian.Uint16(b[34:]), Proto: b[36],
		}, binary.BigEndian.Uint32(b[38:]), slot)
	}
}

func bytesOf(cells []uint64) []byte {
	b := make([]byte, 0, len(cells)*cellBytes)
	for _, cell := range cells {
		b = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint16(b, uint16(cell>>32)), uint32(cell))
	}
	return b
}

// Describe adds the sampled packets' details and times to the bank's Report, once that has its names and times.
func (b *Bank) Describe(r *report.Report) {
	if b.Details == nil {
		return
	}
	sighted.Describe(r, func(slot int) sighted.Packet {
		cells := b.Details[slot*detailCells:][:detailCells]
		words := bytesOf(cells[wordsCell:])
		word := func(i int) uint32 { return binary.BigEndian.Uint32(words[4*i:]) }
		p := sighted.Packet{
			IPFront: word(0), IPMiddle: word(1), Tag: word(2), TCP: word(3), Fragment: word(4),
			Mark: packet.MarkOf([24]byte(words[24:])), Frames: b.Packets[slot*slotCells+packetsCell],
		}
		if cells[firstTimeCell] != 0 && b.Origin != 0 {
			p.First, p.Last = b.Origin+int64(cells[firstTimeCell]), b.Origin+int64(cells[lastTimeCell])
		}
		return p
	})
}
