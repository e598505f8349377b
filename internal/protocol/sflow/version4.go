package sflow

import "github.com/sketchtap/sketchtap/packet"

// readOldSample reads a sample of RFC 3176. Nothing there has a length, so each part must be understood.
func (d *Decoder) readOldSample(x *xdr, version uint32) (ok bool) {
	switch x.word() {
	case flowSample:
		return d.readOldFlow(x, version)
	case counterSample:
		return d.readOldCounters(x)
	}
	return false
}

func (d *Decoder) readOldFlow(x *xdr, version uint32) (ok bool) {
	const header, ipv4, ipv6 = 1, 2, 3
	const switched, routed, gateway, user, url = 1, 2, 3, 4, 5
	f, link := x.flowHead(false), packet.OtherLink
	var bytes []byte
	switch kind := x.word(); kind {
	case header:
		link, f.Length = linkOf(x.word()), x.word()
		bytes = x.take(x.word())
	case ipv4, ipv6:
		f.Length, f.Key = x.sampledIP(kind == ipv4)
		f.IsIP = true
		x.skipWords(2) // TCP's flags, and the type of service
	default:
		return false
	}
	for extensions := x.word(); extensions > 0 && !x.short; extensions-- {
		switch x.word() {
		case switched:
			x.skipWords(4)
		case routed:
			x.address()
			x.skipWords(2)
		case gateway:
			x.skipGateway(version)
		case user:
			x.take(x.word())
			x.take(x.word())
		case url:
			x.word()
			x.take(x.word())
		default:
			return false
		}
	}
	if !x.short && !d.addFlow(f, link, bytes) {
		d.datagram.BadSamples++
	}
	return !x.short
}

func (x *xdr) skipGateway(version uint32) {
	if x.skipWords(3); version == 2 {
		x.skipWords(x.word()) // the AS path
		return
	}
	for segments := x.word(); segments > 0 && !x.short; segments-- {
		x.word()
		x.skipWords(x.word())
	}
	x.skipWords(x.word()) // communities
	x.word()
}

func (d *Decoder) readOldCounters(x *xdr) (ok bool) {
	const generic, ethernet, tokenRing, fddi, vg, wan, vlan = 1, 2, 3, 4, 5, 6, 7
	sequence := x.word()
	x.skipWords(2) // the source and the interval
	kind := x.word()
	if kind < generic || kind > vlan {
		return false
	}
	if d.datagram.Counters++; kind != vlan {
		d.readInterface(x, sequence)
	}
	x.skipWords([...]uint32{ethernet: 13, tokenRing: 18, fddi: 0, vg: 20, wan: 0, vlan: 7}[kind])
	return !x.short
}
