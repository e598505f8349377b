package dataplane

import (
	"cmp"
	"math"

	"github.com/sketchtap/sketchtap/aroma"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

const (
	usualMTU     = 1500
	largestJumbo = 9216
	protoTCP     = 6
)

// likelyMTUs are tried in this order: Ethernet, jumbo frames, clouds, PPPoE, tunnels, and IPv6's least.
var likelyMTUs = []uint32{usualMTU, 9000, 9001, 8950, 1460, 1492, 1480, 1476, 1450, 1442, 1440, 1420, 1400, 1380, 1360, 1280}

// surveyor works out, once an epoch, what a tap's packet sample says of the tap.
type surveyor struct {
	interfaceMTU uint32 // 0 if unknown
	segmentMTU   uint32 // of the packets that offloads have been seen to merge; 0 while none has
	doubled      uint64 // packets sampled in the latest epochs in which nearly all came twice
}

// canBeMerged is for a TCP or UDP packet that is too long for a link of that MTU.
func canBeMerged(d *packet.Details, mtu uint32) bool {
	return d.IPLength > mtu && d.Headers != 0 && d.Traits&(packet.Local|packet.FirstFragment) == 0
}

// learnMTU tells offloads from jumbo frames. Merged packets may be longer than any frame, and their
// TCP payload is often a whole number of segments.
func (s *surveyor) learnMTU(packets *aroma.Sample[sighted]) {
	limit := uint32(largestJumbo)
	if s.interfaceMTU != 0 {
		limit = s.interfaceMTU
	}
	var long, tooLong int
	votes := make([]int, len(likelyMTUs))
	for _, item := range packets.All() {
		d := &item.details
		if canBeMerged(d, limit) {
			tooLong++
		}
		if item.key.Proto != protoTCP && item.key.Proto != 0 || !canBeMerged(d, min(limit, usualMTU)) { // --key may have left it out
			continue
		}
		long++
		for i, mtu := range likelyMTUs {
			if d.IPLength > mtu && (d.IPLength-uint32(d.Headers))%(mtu-uint32(d.Headers)) == 0 {
				votes[i]++
			}
		}
	}
	best := 0
	for i := range votes {
		if tooLong > 0 && likelyMTUs[i] <= limit && votes[i] > votes[best] {
			best = i
		}
	}
	switch elected := 4*votes[best] > long && likelyMTUs[best] <= limit; {
	case elected && (tooLong > 0 || s.interfaceMTU == 0):
		s.segmentMTU = likelyMTUs[best]
	case tooLong > 0 && s.segmentMTU == 0:
		s.segmentMTU = cmp.Or(s.interfaceMTU, usualMTU)
	}
}

// segment sets how many packets a sighting stands for on the wire.
func (s *surveyor) segment(seen *report.Sighting) {
	if s.segmentMTU == 0 || !canBeMerged(&seen.Details, s.segmentMTU) {
		seen.Headers = 0 // of no use, and it would take room
		return
	}
	payload, each := seen.IPLength-uint32(seen.Headers), max(s.segmentMTU, 576)-uint32(seen.Headers)
	seen.Segments = uint16(min((payload+each-1)/each, math.MaxUint16))
}

// cutEchoes reports whether echoes count among packets that are captured too short. Different packets
// can look alike there, but only a mirror doubles nearly all.
func cutEchoes(packets *aroma.Sample[sighted]) bool {
	var cut, echoed int
	for _, item := range packets.All() {
		if item.details.Traits&packet.Cut != 0 {
			if cut++; item.echoes > 0 {
				echoed++
			}
		}
	}
	return 5*echoed >= 4*cut
}

// recallMirror lets the epochs before vouch for one that has too few packets to show a mirror by itself.
func (s *surveyor) recallMirror(f *report.Findings) {
	const enough = 8 // as in Findings.Mirrors
	vouched := *f
	vouched.Witnesses = max(f.Witnesses, enough)
	switch {
	case f.Examined == 0:
	case !vouched.Mirrors():
		s.doubled = 0
	default:
		s.doubled += f.Witnesses
		f.Witnesses = max(f.Witnesses, min(s.doubled, enough))
	}
}

// census adds up sightings. A flood counts for no more than the frames that were probed.
type census struct {
	sample report.Findings
}

func (c *census) add(s *report.Sighting) {
	frames, f := uint64(max(s.Probed, 1)), &c.sample
	if s.Irregular && s.Mirrored == 0 {
		frames = 1
	}
	count := func(into *uint64, holds bool) {
		if holds {
			*into += frames
		}
	}
	f.Examined, f.Surplus = f.Examined+frames, f.Surplus+uint64(s.Mirrored)+uint64(s.Echoes)
	if s.Mirrored+s.Echoes > 0 {
		f.Witnesses++
	}
	count(&f.Merged, s.Segments > 0)
	count(&f.Cut, s.Traits&packet.Cut != 0)
	count(&f.Fragments, s.Traits&(packet.FirstFragment|packet.LaterFragment) != 0)
	count(&f.Tunnels, s.Traits&packet.Tunnel != 0)
}

// findings scales the sample to all of the tap's frames.
func (c *census) findings(frames uint64) report.Findings {
	f, scale := c.sample, float64(frames)/float64(max(c.sample.Examined, 1))
	for _, count := range []*uint64{&f.Surplus, &f.Merged, &f.Cut, &f.Fragments, &f.Tunnels} {
		*count = uint64(math.Round(float64(*count) * scale))
	}
	f.Examined = frames
	return f
}
