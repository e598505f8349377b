package sflow

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/packet"
)

const maxDatagram = 1400

// DataSource is one sampled interface. All its queues share it, because collectors expect one
// pool and one sequence for an interface.
type DataSource struct {
	Index uint32
	Rate  uint32

	flowSequence, counterSequence uint32
	pool                          uint32
	pooledDrops                   uint64 // the packets of lost samples that the pool has been advanced by
}

// Counters are an interface's exact totals.
type Counters struct {
	Frames, Bytes, Dropped uint64
	Speed                  uint64
	Up                     bool
	DropsUnknown           bool
}

// Encoder packs samples into datagrams. It does not allocate.
type Encoder struct {
	agent       netip.Addr
	headerBytes int
	send        func(datagram []byte)

	started  time.Time
	sequence uint32
	samples  uint32
	datagram []byte
	scratch  []byte
}

// NewEncoder returns an encoder that exports up to headerBytes of each frame.
func NewEncoder(agent netip.Addr, subAgent uint32, headerBytes int, send func(datagram []byte)) *Encoder {
	e := &Encoder{
		agent: agent.Unmap(), headerBytes: headerBytes, send: send, started: time.Now(),
		datagram: make([]byte, 0, maxDatagram), scratch: make([]byte, 0, ethernetLength+dataplane.MaxHeader),
	}
	family := uint32(addressIPv6)
	if e.agent.Is4() {
		family = addressIPv4
	}
	e.datagram = append(appendWords(e.datagram, version, family), e.agent.AsSlice()...)
	e.datagram = appendWords(e.datagram, subAgent, 0, 0, 0) // Flush sets the rest
	return e
}

// begin starts a sample of the given length, in a new datagram if it does not fit.
func (e *Encoder) begin(kind uint32, length int) {
	if len(e.datagram)+8+length > maxDatagram {
		e.Flush()
	}
	e.samples++
	e.datagram = appendWords(e.datagram, kind, uint32(length))
}

// Flow adds a flow sample. dropped is how many of the source's samples were ever lost.
func (e *Encoder) Flow(source *DataSource, sample *dataplane.Sample, dropped uint64) {
	header, length := e.asEthernet(sample)
	header = header[:min(len(header), e.headerBytes)]
	recordLength := 16 + padded(len(header))
	e.begin(flowSample, 32+8+recordLength)

	// The pool advances by the rate with each sample, so that collectors which weight by it keep
	// the per-flow accuracy. Exact totals are in the counter samples.
	source.flowSequence++
	// Such a collector gives a sample all that the pool has advanced by, so lost ones are shared out.
	const sharedBy = 2048
	share := (dropped*uint64(source.Rate) - source.pooledDrops + sharedBy - 1) / sharedBy
	source.pool, source.pooledDrops = source.pool+source.Rate+uint32(share), source.pooledDrops+share
	const unknownOutput, records = 0, 1
	e.datagram = appendWords(e.datagram, source.flowSequence, source.Index, source.Rate, source.pool, uint32(dropped),
		cmp.Or(sample.Ingress, source.Index), unknownOutput, records,
		headerRecord, uint32(recordLength), headerEthernet, length+fcsLength, fcsLength, uint32(len(header)))
	e.datagram = append(append(e.datagram, header...), "\x00\x00\x00"[:padded(len(header))-len(header)]...)
}

// asEthernet puts an Ethernet header with no addresses in place of any other link header,
// because some collectors read nothing else.
func (e *Encoder) asEthernet(sample *dataplane.Sample) (header []byte, length uint32) {
	header = sample.Header()
	length = max(sample.Length, uint32(len(header)))
	if sample.Link == packet.Ethernet {
		return header, length
	}
	etherType, payload, _ := sample.Link.Strip(header) // a runt leaves only the new header
	var addresses [12]byte
	framed := append(binary.BigEndian.AppendUint16(append(e.scratch[:0], addresses[:]...), etherType), payload...)
	return framed, length - uint32(len(header)) + uint32(len(framed))
}

// Counters adds a counter sample. Frames are not told apart by destination, so all are unicast.
// Their octets include the FCS, as the samples' lengths do.
func (e *Encoder) Counters(source *DataSource, c Counters) {
	const (
		recordLength             = 88
		ethernetType, inbound    = 6, 3
		unavailable, promiscuous = ^uint32(0), 1
	)
	status := uint32(1) // administratively up
	if c.Up {
		status |= 2
	}
	discards := uint32(c.Dropped)
	if c.DropsUnknown {
		discards = unavailable
	}
	e.begin(counterSample, 12+8+recordLength)
	source.counterSequence++
	b := appendWords(e.datagram, source.counterSequence, source.Index, 1, interfaceRecord, recordLength, source.Index, ethernetType)
	b = appendWords(binary.BigEndian.AppendUint64(b, c.Speed), inbound, status)
	b = appendWords(binary.BigEndian.AppendUint64(b, c.Bytes+fcsLength*c.Frames), uint32(c.Frames), unavailable, unavailable, discards)
	for range 2 + 7 { // errors and unknown protocols in; everything out
		b = appendWords(b, unavailable)
	}
	e.datagram = appendWords(b, promiscuous)
}

// Flush sends the datagram, if it holds any sample.
func (e *Encoder) Flush() {
	if e.samples == 0 {
		return
	}
	e.sequence++
	sequenceAt := 12 + e.agent.BitLen()/8
	empty := appendWords(e.datagram[:sequenceAt], e.sequence, uint32(time.Since(e.started).Milliseconds()), e.samples)
	e.send(e.datagram)
	e.datagram, e.samples = empty, 0
}
