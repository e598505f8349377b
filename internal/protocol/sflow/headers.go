package sflow

import (
	"net/netip"
	"time"

	"github.com/sketchtap/sketchtap/packet"
)

// Header is a sampled header that holds an IP packet. It is valid until the next datagram.
type Header struct {
	*Flow
	Device    netip.Addr
	Interface uint32 // that counts as its tap; 0 if unknown
	Arrived   time.Time
	Link      packet.Link
	Bytes     []byte
}

// parsedHeader belongs to a flow of the Decoder's datagram.
type parsedHeader struct {
	flow  int
	link  packet.Link
	bytes []byte
}

func (d *Devices) showHeaders(datagram *Datagram, now time.Time) {
	if d.Headers == nil {
		return
	}
	for _, h := range d.decoder.headers {
		f := &datagram.Flows[h.flow]
		d.Headers(Header{Flow: f, Device: datagram.Agent, Interface: f.tap(), Arrived: now, Link: h.link, Bytes: h.bytes})
	}
}
