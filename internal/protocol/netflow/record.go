// Package netflow reads NetFlow versions 5 and 9, and IPFIX.
package netflow

import (
	"math"
	"time"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// The information elements that we read, by IANA's numbers.
const (
	octets             = 1
	packets            = 2
	protocol           = 4
	serviceClass       = 5
	tcpFlags           = 6
	vlanID             = 58
	codePoint          = 195
	dot1qVLAN          = 243
	sourcePort         = 7
	sourceIPv4         = 8
	ingress            = 10
	destinationPort    = 11
	destinationIPv4    = 12
	egress             = 14
	endUptime          = 21
	startUptime        = 22
	postOctets         = 23
	postPackets        = 24
	sourceIPv6         = 27
	destinationIPv6    = 28
	samplingInterval   = 34
	samplerID          = 48
	samplerInterval    = 50
	direction          = 61
	totalOctets        = 85
	totalPackets       = 86
	startSeconds       = 150
	endSeconds         = 151
	startMillis        = 152
	endMillis          = 153
	startMicros        = 154
	endMicros          = 155
	startNanos         = 156
	endNanos           = 157
	startDelta         = 158
	endDelta           = 159
	bootMillis         = 160
	udpSourcePort      = 180
	udpTargetPort      = 181
	tcpSourcePort      = 182
	tcpTargetPort      = 183
	initiatorOctets    = 231
	responderOctets    = 232
	etherType          = 256
	initiatorPackets   = 298
	responderPackets   = 299
	selectorID         = 302
	packetInterval     = 305
	packetSpace        = 306
	samplingSize       = 309
	samplingPopulation = 310
	samplingChance     = 311
	linkOctets         = 352
	reverseEnterprise  = 29305 // RFC 5103

	// reverse is added to the number of an element that is about the other direction.
	reverse = 0x4000
	unknown = 0
)

// record is a flow record or an options record.
type record struct {
	key       packet.Key
	addresses int // how many of the two it has
	etherType uint16
	hop       report.Hop
	flags     uint8 // of all its packets together
	hasFlags  bool

	forward, backward counts
	input, output     uint32
	outbound          bool

	start, end instant
	boot       int64 // Unix milliseconds

	sampler uint64
	rate    float64
	// A sampler takes so many packets, and then passes some over, or takes them out of a population.
	taken, passed, population uint32
}

// counts keeps the best of several elements that may tell the same.
type counts struct {
	packets, bytes ranked
}

type ranked struct {
	value uint64
	rank  uint8
}

func (r *ranked) offer(value uint64, rank uint8) {
	if rank > r.rank && value > 0 || r.value == 0 {
		r.value, r.rank = value, rank
	}
}

// instant is a time in milliseconds, from an origin that depends on its element.
type instant struct {
	millis int64
	origin origin
}

type origin uint8

const (
	absent origin = iota
	sinceBoot
	sinceExport
	sinceUnix
)

func number(b []byte) (value uint64) {
	for _, digit := range b[max(0, len(b)-8):] {
		value = value<<8 | uint64(digit)
	}
	return value
}

func (r *record) set(element uint16, b []byte) {
	counts, value := &r.forward, number(b)
	if element >= reverse {
		counts, element = &r.backward, element-reverse
	}
	switch element {
	case octets:
		counts.bytes.offer(value, 5)
	case packets:
		counts.packets.offer(value, 5)
	case initiatorOctets, totalOctets, postOctets, linkOctets:
		counts.bytes.offer(value, rankOf(element))
	case initiatorPackets, totalPackets, postPackets:
		counts.packets.offer(value, rankOf(element))
	case responderOctets:
		r.backward.bytes.offer(value, 1)
	case responderPackets:
		r.backward.packets.offer(value, 1)
	default:
		if counts == &r.forward {
			r.setKey(element, b, value)
			r.setTime(element, value)
			r.setSampling(element, b, value)
		}
	}
}

func rankOf(element uint16) uint8 {
	switch element {
	case initiatorOctets, initiatorPackets:
		return 4
	case postOctets, postPackets:
		return 3
	case linkOctets:
		return 2
	}
	return 1
}

func (r *record) setKey(element uint16, b []byte, value uint64) {
	switch element {
	case sourceIPv4, sourceIPv6:
		r.setAddress(&r.key.Src, b)
	case destinationIPv4, destinationIPv6:
		r.setAddress(&r.key.Dst, b)
	case protocol:
		r.key.Proto = uint8(value)
	case sourcePort, udpSourcePort, tcpSourcePort:
		r.key.SrcPort = max(r.key.SrcPort, uint16(value))
	case destinationPort, udpTargetPort, tcpTargetPort:
		r.key.DstPort = max(r.key.DstPort, uint16(value))
	case serviceClass:
		r.hop.DSCP, r.hop.Described = uint8(value)>>2, true
	case codePoint:
		r.hop.DSCP, r.hop.Described = uint8(value)&0x3F, true
	case vlanID, dot1qVLAN:
		r.hop.VLAN = max(r.hop.VLAN, uint16(value)&0xFFF)
	case tcpFlags:
		r.flags, r.hasFlags = uint8(value), true
	case etherType:
		r.etherType = uint16(value)
	case ingress:
		r.input = uint32(value)
	case egress:
		r.output = uint32(value)
	case direction:
		r.outbound = value == 1
	}
}

// setAddress lets no zeros replace an address, because some templates have fields for both versions.
func (r *record) setAddress(to *packet.Addr, b []byte) {
	var address packet.Addr
	switch len(b) {
	case 4:
		address[10], address[11] = 0xFF, 0xFF
		copy(address[12:], b)
	case 16:
		copy(address[:], b)
	default:
		return
	}
	if r.addresses++; !address.IP().IsUnspecified() || *to == (packet.Addr{}) {
		*to = address
	}
}

func (r *record) setTime(element uint16, value uint64) {
	const ntpToUnix = 2_208_988_800
	at := instant{origin: sinceUnix}
	switch element {
	case startUptime, endUptime:
		at = instant{int64(uint32(value)), sinceBoot}
	case startSeconds, endSeconds:
		at.millis = int64(uint32(value)) * 1e3
	case startMillis, endMillis:
		at.millis = int64(min(value, 1<<50))
	case startMicros, endMicros, startNanos, endNanos:
		at.millis = int64(uint32(value>>32-ntpToUnix))*1e3 + int64(value&math.MaxUint32*1e3>>32)
	case startDelta, endDelta:
		at = instant{-(time.Duration(uint32(value)) * time.Microsecond).Milliseconds(), sinceExport}
	case bootMillis:
		r.boot = int64(min(value, 1<<50))
		return
	default:
		return
	}
	to := &r.end
	if element%2 == 0 { // as all the starts are
		to = &r.start
	}
	if at.origin > to.origin {
		*to = at
	}
}

func (r *record) setSampling(element uint16, b []byte, value uint64) {
	switch element {
	case samplerID, selectorID:
		r.sampler = value
	case samplingInterval, samplerInterval:
		r.rate = max(r.rate, float64(uint32(value)))
	case packetInterval, samplingSize:
		r.taken = uint32(value)
	case packetSpace:
		r.passed = uint32(value)
	case samplingPopulation:
		r.population = uint32(value)
	case samplingChance:
		chance := math.Float64frombits(value)
		if len(b) == 4 {
			chance = float64(math.Float32frombits(uint32(value)))
		}
		if chance > 1e-9 && chance <= 1 {
			r.rate = 1 / chance
		}
	}
}

// samplingRate is 0 if the record does not tell.
func (r *record) samplingRate() float64 {
	switch taken := float64(r.taken); {
	case r.rate > 0 || r.taken == 0:
		return r.rate
	case r.population > 0:
		return max(1, float64(r.population)/taken)
	default:
		return (taken + float64(r.passed)) / taken
	}
}
