// Package tofinotest stands in for a Tofino: it has a BF Runtime server with a pipeline behind it, and
// writes the dump that a chip would give. It shares no code with package tofino, which it tests.
package tofinotest

import (
	"encoding/binary"
	"time"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// Dump encodes to the JSON of a register dump.
type Dump struct {
	Profile   report.Profile        `json:"profile"`
	Start     time.Time             `json:"start"`
	Registers map[string][][]uint32 `json:"registers"`
	Counters  map[string]Counter    `json:"counters"`
}

// Counter has the IP, non-IP and malformed frames.
type Counter struct {
	Packets []uint64 `json:"packets"`
	Bytes   []uint64 `json:"bytes"`
}

// NewDump takes a Report of the same epoch for each pipe. Each sample must have an item.
func NewDump(pipes ...*report.Report) *Dump {
	d := &Dump{Profile: pipes[0].Profile, Start: pipes[0].Start, Registers: map[string][][]uint32{}}
	var sum report.Counters
	for pipe, r := range pipes {
		sum.Add(r.Totals())
		for hash, item := range r.Packets.All() {
			c := cell{d, "packets", hash, pipe, len(pipes)}
			c.setKey(item.Key)
			c.set("length.f1", item.Length)
		}
		for hash, item := range r.Flows.All() {
			c := cell{d, "flows", hash, pipe, len(pipes)}
			c.setKey(item.Key)
			c.setWide("packets", item.Packets)
			c.setWide("bytes", item.Bytes)
		}
		for hash, item := range r.Pairs.All() {
			cell{d, "pairs", hash, pipe, len(pipes)}.setPair(item.Src, item.Dst)
		}
	}
	// A Report does not say how the other bytes divide, so each malformed frame gets one.
	d.Counters = map[string]Counter{"Ingress.aroma.totals": {
		Packets: []uint64{sum.Packets(), sum.NonIP, sum.Malformed},
		Bytes:   []uint64{sum.IPBytes, sum.Bytes - sum.IPBytes - sum.Malformed, sum.Malformed},
	}}
	return d
}

// cell is where one item goes in each register of its sample.
type cell struct {
	dump        *Dump
	sample      string
	hash        uint64
	pipe, pipes int
}

func (c cell) set(field string, value uint32) {
	name, slots := "Ingress.aroma."+c.sample+"."+field, c.dump.Profile.Slots
	for len(c.dump.Registers[name]) < slots {
		c.dump.Registers[name] = append(c.dump.Registers[name], make([]uint32, c.pipes))
	}
	c.dump.Registers[name][c.hash%uint64(slots)][c.pipe] = value
}

func (c cell) setWide(register string, value uint64) {
	c.set(register+".high", uint32(value>>32))
	c.set(register+".low", uint32(value))
}

func (c cell) setPair(src, dst packet.Addr) {
	c.set("slots.score.f1", ^uint32(c.hash>>32))
	for name, address := range map[string]packet.Addr{"src": src, "dst": dst} {
		c.setWide("addresses."+name+"_front.cells", binary.BigEndian.Uint64(address[:]))
		c.setWide("addresses."+name+"_back.cells", binary.BigEndian.Uint64(address[8:]))
	}
}

func (c cell) setKey(key packet.Key) {
	c.setPair(key.Src, key.Dst)
	c.set("transport.cells.high", uint32(key.Proto))
	c.set("transport.cells.low", uint32(key.SrcPort)<<16|uint32(key.DstPort))
}
