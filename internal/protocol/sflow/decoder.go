package sflow

import (
	"errors"
	"math"
	"net/netip"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// ErrNotSFlow is the error for a datagram whose header cannot be read.
var ErrNotSFlow = errors.New("not an sFlow datagram of version 2, 4 or 5")

// Datagram is a decoded datagram.
type Datagram struct {
	Agent              netip.Addr
	SubAgent, Sequence uint32
	Uptime             uint32 // milliseconds
	Flows              []Flow
	Counters           int       // counter samples
	Readings           []Reading // those of them that are an interface's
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

	Length     uint32 // of the frame, or of the IP packet if the sample tells of no frame
	Lengthened bool   // to hold its IP packet
	Key        packet.Key
	IsIP       bool
	Details    packet.Details // of a sampled header that is IP
	EtherType  uint16         // of a frame that is not IP, or that came without its IP header; 0 if unknown
}

// Reading is an interface's counters, as its device keeps them.
type Reading struct {
	Sequence uint32
	report.Interface
}

// Decoder decodes datagrams without allocating.
type Decoder struct {
	parser   *packet.Parser
	datagram Datagram

	// Sampled headers are parsed together, as a burst.
	burst   packet.Burst
	batch   packet.Batch
	owners  [packet.MaxBurst]int // the flow of each
	headers []parsedHeader
}

// NewDecoder returns a Decoder for one goroutine. With decap, a sample's key is that of its innermost IP header.
func NewDecoder(decap bool) *Decoder {
	parser, _ := packet.NewParser(packet.ParserOptions{Decap: decap}) // the default cannot fail
	return &Decoder{parser: parser}
}

// Decode returns a datagram that is valid until the next call. A sample that cannot be read is
// counted and skipped.
func (d *Decoder) Decode(data []byte) (*Datagram, error) {
	x, out := xdr{data: data}, &d.datagram
	d.headers = d.headers[:0]
	given := x.word()
	if given != version && given != 4 && given != 2 {
		return nil, ErrNotSFlow
	}
	if *out = (Datagram{Agent: x.address(), Flows: out.Flows[:0], Readings: out.Readings[:0]}); given == version {
		out.SubAgent = x.word()
	}
	out.Sequence, out.Uptime = x.word(), x.word()
	samples := x.word()
	if x.short {
		return nil, ErrNotSFlow
	}
	for ; samples > 0 && given != version; samples-- {
		if !d.readOldSample(&x, given) { // the next one cannot be found
			out.BadSamples, samples = out.BadSamples+1, 1
		}
	}
	for ; samples > 0 && !x.short; samples-- {
		kind := x.word()
		sample := xdr{data: x.take(x.word())}
		switch {
		case x.short:
			out.BadSamples++
		case kind == counterSample || kind == expandedCounterSample:
			d.readCounters(&sample, kind == expandedCounterSample)
		case kind != flowSample && kind != expandedFlowSample:
		case !d.readFlow(&sample, kind == expandedFlowSample):
			out.BadSamples++
		}
	}
	d.parseHeaders()
	return out, nil
}

func (x *xdr) flowHead(expanded bool) (f Flow) {
	f.Sequence = x.word()
	f.SourceClass, f.SourceIndex = x.split(expanded, 24)
	f.Rate, f.Pool, f.Drops = x.word(), x.word(), x.word()
	f.Input.Format, f.Input.Value = x.split(expanded, 30)
	f.Output.Format, f.Output.Value = x.split(expanded, 30)
	return f
}

// readFlow takes the length from the header's record, else from the Ethernet record, else from that of IP.
func (d *Decoder) readFlow(x *xdr, expanded bool) (ok bool) {
	f, link, rank := x.flowHead(expanded), packet.OtherLink, 0
	var header []byte
	offer := func(length uint32, worth int) {
		if worth > rank {
			f.Length, rank = length, worth
		}
	}
	for records := x.word(); records > 0 && !x.short; records-- {
		kind := x.word()
		record := xdr{data: x.take(x.word())}
		switch kind {
		case headerRecord:
			protocol, length, _ := record.word(), record.word(), record.word()
			if bytes := record.take(record.word()); !record.short {
				header, link = bytes, linkOf(protocol)
				offer(length, 3)
			}
		case ethernetRecord:
			length := record.word()
			record.take(16) // two padded addresses
			if etherType := uint16(record.word()); !record.short {
				f.EtherType = etherType
				offer(length, 2)
			}
		case ipv4Record, ipv6Record:
			if length, key := record.sampledIP(kind == ipv4Record); !record.short {
				f.Key, f.IsIP = key, true
				offer(length, 1)
			}
		}
	}
	return rank > 0 && d.addFlow(f, link, header)
}

func (d *Decoder) addFlow(f Flow, link packet.Link, header []byte) (ok bool) {
	if f.Rate == 0 {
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
	const ppp, frameRelay, mpls, sonet, wlan = 7, 8, 13, 14, 15
	switch headerProtocol {
	case headerEthernet:
		return packet.Ethernet
	case headerIPv4, headerIPv6:
		return packet.RawIP
	case ppp, sonet:
		return packet.PPP
	case frameRelay:
		return packet.FrameRelay
	case mpls:
		return packet.MPLS
	case wlan:
		return packet.WLAN
	}
	return packet.OtherLink
}

func (d *Decoder) readCounters(x *xdr, expanded bool) {
	d.datagram.Counters++
	sequence := x.word()
	x.split(expanded, 24) // the record names the interface too
	for records := x.word(); records > 0 && !x.short; records-- {
		kind := x.word()
		if record := (xdr{data: x.take(x.word())}); kind == interfaceRecord {
			d.readInterface(&record, sequence)
		}
	}
}

func (d *Decoder) readInterface(x *xdr, sequence uint32) {
	r := Reading{Sequence: sequence}
	r.Index = x.word()
	x.word() // its type
	r.Speed = x.hyper()
	x.skipWords(2) // direction and status
	r.In = x.carried()
	x.word() // unknown protocols
	r.Out = x.carried()
	if x.word(); !x.short {
		d.datagram.Readings = append(d.datagram.Readings, r)
	}
}

// carried takes a count of all ones for one that the device does not keep.
func (x *xdr) carried() (c report.Carried) {
	if c.Bytes = x.hyper(); c.Bytes == math.MaxUint64 {
		c.Lacks = 1
	}
	kinds := 0
	for range 3 { // unicast, multicast and broadcast
		if count := x.word(); count != math.MaxUint32 {
			c.Packets, kinds = c.Packets+uint64(count), kinds+1
		}
	}
	c.Discards, c.Errors = uint64(x.word()), uint64(x.word())
	for bit, lacking := range [...]bool{1: kinds == 0, 2: c.Discards == math.MaxUint32, 3: c.Errors == math.MaxUint32} {
		if lacking {
			c.Lacks |= 1 << bit
		}
	}
	return c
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
		f := &d.datagram.Flows[owner]
		if !d.batch.IsIP(row) {
			if etherType, ok := d.burst.EtherType(row); ok {
				f.EtherType = etherType
			}
			continue
		}
		f.Key, f.IsIP = d.batch.Key(row), true
		d.headers = append(d.headers, parsedHeader{owner, d.burst.Link, d.burst.Frame(row)})
		d.parser.Describe(&d.burst, &d.batch, row, &f.Details)
		if length := d.batch.IPLength(row); f.Length < length {
			_, payload, _ := d.burst.Link.Strip(d.burst.Frame(row))
			if f.Length, f.Lengthened = length+d.burst.Captured[row]-uint32(len(payload)), true; d.burst.Link == packet.Ethernet {
				f.Length += fcsLength
			}
		}
	}
	d.burst.Count = 0
}
