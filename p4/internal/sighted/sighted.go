// Package sighted makes a Report's sightings from the header words that both P4 programs keep of a
// sampled packet.
package sighted

import (
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// Packet is a slot's part of that. A word is zero where the frame had no such header.
type Packet struct {
	IPFront, IPMiddle, Tag, TCP, Fragment uint32

	Frames      uint64
	First, Last int64 // Unix microseconds; 0 if unknown
	Mark        uint32
}

// mostCopies is how often a mirror is taken to give one packet. More are a flood.
const mostCopies = 4

// Describe gives sightings to a Report of one tap, which must have its names and times.
func Describe(r *report.Report, inSlot func(slot int) Packet) {
	tap := &r.Taps[0]
	id := tap.ID()
	var frames, surplus uint64
	for hash, item := range r.Packets.All() {
		p := inSlot(int(hash & uint64(r.Profile.Slots-1)))
		seen := report.Sighting{Tap: id, First: p.First, Last: max(p.First, p.Last), Frames: max(1, p.Frames), Length: item.Length, Timed: p.First != 0}
		if !seen.Timed {
			seen.First, seen.Last = r.Start.UnixMicro(), r.Start.UnixMicro()
		}
		if seen.Described = p.IPFront != 0; seen.Described {
			seen.Details = p.details(item.Length)
		}
		// A switch cannot tell a mirror's copy from a packet that was sent twice. Echoes without
		// witnesses have each frame counted, and the interval allow for copies.
		if seen.Frames > 1 && seen.Frames <= mostCopies {
			seen.Probed, seen.Echoes = uint8(seen.Frames), uint8(seen.Frames-1)
		}
		frames, surplus = frames+seen.Frames, surplus+uint64(seen.Echoes)
		r.SetPacketSightings(hash, seen)
	}
	if surplus > 0 {
		tap.Findings.Examined = tap.Packets()
		tap.Findings.Surplus = max(1, uint64(float64(tap.Packets())*float64(surplus)/float64(frames)))
	}
}

func (p Packet) details(frameLength uint32) packet.Details {
	const ethernetLength, ipv6Length = 14, 40
	d := packet.Details{VLAN: uint16(p.Tag>>16) & 0xFFF, TCPFlags: uint8(p.TCP >> 16)}
	if p.Mark%report.KeptMarks == 0 {
		d.Mark = p.Mark
	}
	var later, more bool
	if p.IPFront>>28 == 4 {
		d.IPLength, d.DSCP, d.TTL = p.IPFront&0xFFFF, uint8(p.IPFront>>16)>>2, uint8(p.IPMiddle>>8)
		later, more = p.IPMiddle>>16&0x1FFF != 0, p.IPMiddle>>16&0x2000 != 0
	} else {
		if d.IPLength, d.DSCP, d.TTL = p.IPMiddle>>16, uint8(p.IPFront>>20)>>2, uint8(p.IPMiddle); d.IPLength != 0 {
			d.IPLength += ipv6Length
		}
		later, more = p.Fragment&0xFFF8 != 0, p.Fragment&1 != 0
	}
	if d.IPLength == 0 {
		d.IPLength = frameLength - min(frameLength, ethernetLength)
	}
	switch {
	case later:
		d.Traits = packet.LaterFragment
	case more:
		d.Traits = packet.FirstFragment
	}
	return d
}
