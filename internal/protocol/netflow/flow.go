package netflow

import (
	"math"
	"math/bits"
	"time"

	"github.com/sketchtap/sketchtap/internal/protocol/intake"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// flow is one direction of a record, which waits to be entered.
type flow struct {
	session   *session
	key       packet.Key
	isIP      bool
	etherType uint16
	hop       report.Hop
	flags     uint8
	hasFlags  bool
	ipBytes   bool // its bytes are those of whole IP packets

	packets, bytes uint64 // as sampled
	rate           float64
	sampler        uint64
	input, output  uint32
	outbound       bool

	start, end int64 // Unix milliseconds, by our clock
	arrived    int64

	retimed, unrated, redundant bool
}

const (
	// A clock that is further off is taken for wrong, and not for a datagram's delay.
	clockLeeway = int64(5 * time.Second / time.Millisecond)
	// No exporter keeps a flow, or a record of it, for longer.
	longestFlow = int64(2 * time.Hour / time.Millisecond)
)

// setTimes goes by how long before its export the flow began and ended, so a wrong clock does not matter.
func (f *flow) setTimes(r *record, h header, boot int64) {
	f.arrived = h.arrived.UnixMilli()
	age := func(at instant) (millis int64, known bool) {
		switch {
		case at.origin == sinceUnix:
			return h.exported - at.millis, true
		case at.origin == sinceExport:
			return -at.millis, true
		case at.origin == sinceBoot && h.version != ipfix:
			return int64(int32(h.uptime - uint32(at.millis))), true
		case at.origin == sinceBoot && boot != 0:
			return int64(int32(uint32(h.exported-boot) - uint32(at.millis))), true
		}
		return 0, false
	}
	endAge, _ := age(r.end)
	length := int64(0)
	if startAge, known := age(r.start); known {
		length = startAge - endAge
	} else if r.start.origin == sinceBoot && r.end.origin == sinceBoot {
		length = int64(int32(uint32(r.end.millis) - uint32(r.start.millis)))
	}
	exported := h.exported
	if wrong := max(f.arrived-exported, exported-f.arrived) > clockLeeway; wrong || h.version != 5 && r.end.origin == sinceBoot {
		exported, f.retimed = f.arrived, wrong // these versions give the export in whole seconds
	}
	if endAge < -clockLeeway || endAge > longestFlow {
		endAge, f.retimed = 0, true
	}
	if length < 0 || length > longestFlow {
		length, f.retimed = 0, true
	}
	f.end = min(exported-endAge, f.arrived)
	f.start = f.end - length
}

// enter spreads the flow evenly over its epochs, in at most so many pieces. It returns how many it took.
func (f *flow) enter(ledger *intake.Ledger, most int64) (pieces int64) {
	if f.redundant {
		return 0
	}
	device, epoch := f.session.from.Addr(), intake.Profile.Epoch.Milliseconds()
	found := &ledger.At(device, f.end*1e6).Findings
	if f.retimed {
		found.Retimed++
	}
	if f.unrated {
		found.Unrated++
	}

	mean := uint32(min(f.bytes/f.packets, 1<<20))
	traffic := intake.Traffic{Key: f.key, IsIP: f.isIP, EtherType: f.etherType, Rate: uint64(math.Ceil(f.rate)), Shortest: mean, Longest: mean}
	traffic.Input, traffic.Hop, traffic.Flags, traffic.HasFlags = f.input, f.hop, f.flags, f.hasFlags
	if f.packets > 1 {
		traffic.Shortest, traffic.Longest = min(mean, 40), max(mean, 1500)
	} else if f.ipBytes {
		traffic.IPLength = mean
	}
	scaled := func(count uint64) uint64 { return uint64(math.Round(min(float64(count)*f.rate, 1<<44))) }
	length, done := uint64(f.end-f.start), uint64(0)
	for ; done < f.packets; pieces++ {
		// The first packet is at the start, the last at the end, and the others evenly between.
		at, upTo := f.end, f.packets
		if f.packets > 1 && pieces+1 < most {
			at = f.start + int64(share(length, done, f.packets-1))
			if border := uint64(at - at%epoch + epoch - f.start); border <= length {
				upTo = max(done+1, min(share(f.packets-1, border, length)+1, f.packets-1))
			}
		}
		traffic.Packets = scaled(upTo) - scaled(done)
		traffic.Bytes = scaled(share(f.bytes, upTo, f.packets)) - scaled(share(f.bytes, done, f.packets))
		ledger.At(device, at*1e6).Add(&traffic)
		done = upTo
	}
	return pieces
}

// share is whole × part ÷ of, for a part that is at most of.
func share(whole, part, of uint64) uint64 {
	high, low := bits.Mul64(whole, part)
	quotient, _ := bits.Div64(high, low, of)
	return quotient
}
