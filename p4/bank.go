package p4

import (
	"encoding/binary"
	"fmt"

	"github.com/sketchtap/sketchtap/aroma"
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

	notIPCounters     = 0
	ipCounters        = 2
	malformedCounters = 4
	counterCells      = 6
)

// Bank is one epoch's registers, cell by cell.
type Bank struct {
	Packets, Flows, Pairs []uint64
	Counters              []uint64
}

// registers names the arrays within SketchtapBank.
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
		b := make([]byte, 0, (slotCells-itemCell)*cellBytes)
		for _, cell := range slot[itemCell:] {
			b = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint16(b, uint16(cell>>32)), uint32(cell))
		}
		*item = read(packet.Key{
			Src: packet.Addr(b[:16]), Dst: packet.Addr(b[16:32]),
			SrcPort: binary.BigEndian.Uint16(b[32:]), DstPort: binary.BigEndian.Uint16(b[34:]), Proto: b[36],
		}, binary.BigEndian.Uint32(b[38:]), slot)
	}
}
