package sflow

import (
	"encoding/binary"
	"errors"
	"net/netip"

	"github.com/sketchtap/sketchtap/packet"
)

// ErrNotSFlow is the error for a datagram whose header cannot be read.
var ErrNotSFlow = errors.New("not an sFlow version 5 datagram")

// Datagram is a decoded datagram.
type Datagram struct {
	Agent              netip.Addr
	SubAgent, Sequence uint32
	Flows              []Flow
	Counters           int // counter samples, which are passed over
	BadSamples         int
}

// Interface is where a sampled frame came in or went out.
type Interface struct {
	Format uint32 // 0 for an ifIndex, 1 for a discard, 2 for several ports
	Value  uint32 // 0x3FFFFFFF is the device itself
}

// Flow is a flow sample.
type Flow struct {
	Sequence                 uint32
	SourceClass, SourceIndex uint32
	Rate, Pool, Drops        uint32
	Input, Output            Interface

	Length uint32 // of the frame, or of the IP packet if no header came with it
	Key    packet.Key
	IsIP   bool
}

// Decoder decodes datagrams without allocating.
type Decoder struct {
	parser   *packet.Parser
	datagram Datagram

	// Sampled headers are parsed together, as a burst.
	burst  packet.Burst
	batch  packet.Batch
	owners [packet.MaxBurst]int // the flow of each
}

// NewDecoder returns a Decoder for one goroutine.
func NewDecoder() *Decoder {
	parser, _ := packet.NewParser(packet.ParserOptions{}) // the default cannot fail
	return &Decoder{parser: parser}
}

// xdr reads 32-bit words. Reading past the end gives zeros, and sets short.
type xdr struct {
	data  []byte
	short bool
}

func (x *xdr) word() uint32 {
	if len(x.data) < 4 {
		x.short = true
		return 0
	}
	value := binary.BigEndian.Uint32(x.data)
	x.data = x.data[4:]
	return value
}

// take passes over the padding too, which some devices leave off the last field.
func (x *xdr) take(length uint32) (taken []byte) {
	if uint64(length) > uint64(len(x.data)) {
		x.short, x.data = true, nil
		return nil
	}
	taken, x.data = x.data[:length], x.data[min(padded(int(length)), len(x.data)):]
	return taken
}

// Decode returns a datagram that is valid until the next call. A sample that cannot be read is
// counted and skipped.
func (d *Decoder) Decode(data []byte) (*Datagram, error) {
	x, out := xdr{data: data}, &d.datagram
	if x.word() != version {
		return nil, ErrNotSFlow
	}
	var addressLength uint32
	switch x.word() {
	case addressIPv4:
		addressLength = 4
	case addressIPv6:
		addressLength = 16
	}
	agent, _ := netip.AddrFromSlice(x.take(addressLength)) // the zero address for an unknown one
	*out = Datagram{Agent: agent.Unmap(), SubAgent: x.word(), Sequence: x.word(), Flows: out.Flows[:0]}
	x.word() // uptime
	samples := x.word()
	if x.short {
		return nil, ErrNotSFlow
	}
	for ; samples > 0 && !x.short; samples-- {
		kind := x.word()
		sample := xdr{data: x.take(x.word())}
		switch {
		case x.short:
			out.BadSamples++
		case kind == counterSample || kind == expandedCounterSample:
			out.Counters++
		case kind != flowSample && kind != expandedFlowSample:
		case !d.readFlow(&sample, kind == expandedFlowSample):
			out.BadSamples++
		}
	}
	d.parseHeaders()
	return out, nil
}

func (x *xdr) split(expanded bool, lowBits int) (high, low uint32) {
	if expanded {
		return x.word(), x.word()
	}
	word := x.word()
	return word >> lowBits, word & (1<<lowBits - 1)
}

func (d *Decoder) readFlow(x *xdr, expanded bool) (ok bool) {
	f := Flow{Sequence: x.word()}
	f.SourceClass, f.SourceIndex = x.split(expanded, 24)
	f.Rate, f.Pool, f.Drops = x.word(), x.word(), x.word()
	f.Input.Format, f.Input.Value = x.split(expanded, 30)
	f.Output.Format, f.Output.Value = x.split(expanded, 30)

	var header []byte
	link := packet.OtherLink
	for records := x.word(); records > 0 && !x.short; records-- {
		kind := x.word()
		record := xdr{data: x.take(x.word())}
		switch kind {
		case headerRecord:
			protocol, length, _ := record.word(), record.word(), record.word()
			if bytes := record.take(record.word()); !record.short {
				header, link, f.Length, ok = bytes, linkOf(protocol), length, true
			}
		case ipv4Record, ipv6Record:
			if length, key := record.sampledIP(kind == ipv4Record); !record.short {
				if !ok {
					f.Length = length
				}
				f.Key, f.IsIP, ok = key, true, true
			}
		}
	}
	if !ok || f.Rate == 0 {
		return false
	}
	if link != packet.OtherLink {
		if d.burst.Count == packet.MaxBurst || d.burst.Link != link {
			d.parseHeaders()
		}
		d.burst.Link, d.owners[d.burst.Count] = link, len(d.datagram.Flows)
		d.burst.Add(header, f.Length)
	}
	d.datagram.Flows = append(d.datagram.Flows, f)
	return true
}

func linkOf(headerProtocol uint32) packet.Link {
	switch headerProtocol {
	case headerEthernet:
		return packet.Ethernet
	case headerIPv4, headerIPv6:
		return packet.RawIP
	}
	return packet.OtherLink
}

func (x *xdr) sampledIP(isIPv4 bool) (length uint32, key packet.Key) {
	length, key.Proto = x.word(), uint8(x.word())
	for _, addr := range []*packet.Addr{&key.Src, &key.Dst} {
		if isIPv4 {
			addr[10], addr[11] = 0xFF, 0xFF
			copy(addr[12:], x.take(4))
		} else {
			copy(addr[:], x.take(16))
		}
	}
	key.SrcPort, key.DstPort = uint16(x.word()), uint16(x.word())
	return length, key
}

// parseHeaders lets each sampled header overrule what the device said of it.
func (d *Decoder) parseHeaders() {
	d.parser.Parse(&d.burst, &d.batch)
	for row, owner := range d.owners[:d.burst.Count] {
		if f := &d.datagram.Flows[owner]; d.batch.IsIP(row) {
			f.Key, f.IsIP = d.batch.Key(row), true
		}
	}
	d.burst.Count = 0
}
