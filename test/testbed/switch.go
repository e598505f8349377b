package testbed

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"

	"github.com/gopacket/gopacket"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// SwitchTrace is seeded IPv4, IPv6 and VLAN traffic, in which every fifth frame is an odd one.
func SwitchTrace(count int) (frames [][]byte) {
	traffic, random := synth.Defaults(), rand.New(rand.NewPCG(6, 6))
	traffic.Packets, traffic.IPv6, traffic.VLAN = count, 0.3, 0.3
	for p := range traffic.Traffic() {
		frame, _ := p.AppendFrame(nil, 0, synth.MaxFrame)
		if len(frames)%5 == 4 {
			frame = oddFrame(random)
		}
		frames = append(frames, frame)
	}
	return frames
}

// oddFrame has stacked tags, MPLS, PPPoE or SNAP, options, extension headers, fragments, wrong lengths or no IP, and
// may be cut short.
func oddFrame(random *rand.Rand) []byte {
	pick := func(choices ...int) int { return choices[random.IntN(len(choices))] }
	noise := func(b []byte, count int) []byte {
		for range count {
			b = append(b, byte(random.Uint32()))
		}
		return b
	}
	put := func(b []byte, value int) { binary.BigEndian.PutUint16(b, uint16(value)) }

	frame := []byte{2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2}
	for range pick(0, 0, 1, 2, 3) {
		frame = append(binary.BigEndian.AppendUint16(frame, uint16(pick(0x8100, 0x88A8))), 0, 7)
	}
	etherType, proto := pick(0x0800, 0x0800, 0x86DD, 0x86DD, 0x0806), byte(pick(6, 6, 17, 132, 1, 58, 47))
	frame = appendShims(frame, uint16(etherType), random)
	var ip []byte
	if etherType == 0x0800 {
		words := pick(5, 5, 6, 15, 4)
		ip = noise(nil, 4*words+4+random.IntN(90))
		ip[0], ip[9] = byte(0x40+words), proto
		put(ip[2:], pick(len(ip), len(ip), random.IntN(120), 0))
		put(ip[6:], pick(0, 0x4000, 0x2000, 0x2005))
		if ip[12] = byte(pick(10, 10, 0x08, 0x81)); random.IntN(2) == 0 { // below a label, the checksum decides
			put(ip[10:], 0)
			put(ip[10:], int(gopacket.FoldChecksum(gopacket.ComputeChecksum(ip[:4*words], 0))))
		}
	} else {
		ip = noise(nil, 40)
		next := 6
		for range pick(0, 1, 2, 3) {
			kind, extra := pick(0, 43, 44, 60), pick(0, 1, 3)
			ip[next], next = byte(kind), len(ip)
			ip = noise(append(ip, 0, byte(extra), byte(pick(0, 0, 1)), byte(pick(0, 1))), 4+8*extra)
		}
		ip[0], ip[next] = byte(pick(0x60, 0x60, 0x6F, 0x50)), proto
		ip[8], ip[24] = byte(pick(0x20, 0x20, 0xFE, 0x55)), byte(pick(0x20, 0x20, 0xFF, 0x55))
		ip = noise(ip, random.IntN(90))
		put(ip[4:], pick(len(ip)-40, len(ip)-40, random.IntN(120), 0))
	}
	const fewest = 4 // that the kernel wants behind a tag
	return append(frame, ip[:pick(len(ip), len(ip), len(ip), fewest+random.IntN(len(ip)-fewest))]...)
}

// appendShims appends an EtherType, or one of the other ways to say it.
func appendShims(frame []byte, etherType uint16, random *rand.Rand) []byte {
	put := binary.BigEndian.AppendUint16
	labels := func(frame []byte) []byte {
		for range random.IntN(4) {
			frame = append(frame, 0, 0x10, 0, 64)
		}
		return append(frame, 0, 0x20, 1, 64)
	}
	pppoe := func() []byte { return append(frame, 0x88, 0x64, 0x11, 0, 0, 1, 0, 0) }
	protocol := map[uint16]uint16{0x0800: 0x21, 0x86DD: 0x57, 0x0806: 0xC021}[etherType]
	switch random.IntN(12) {
	case 0, 1, 2:
		return labels(put(frame, 0x8847))
	case 3: // a pseudowire, whose first address may start as IP does
		frame = append(labels(put(frame, 0x8848)), make([]byte, 4*random.IntN(2))...)
		frame = append(frame, []byte{0, 2, 0x44, 0x60}[random.IntN(4)], 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2)
		for range random.IntN(4) {
			frame = append(frame, 0x81, 0, 0, 9)
		}
	case 4, 5:
		return put(pppoe(), protocol)
	case 6:
		return append(pppoe(), byte(protocol))
	case 7:
		return labels(put(pppoe(), 0x0281))
	case 8:
		frame = append(frame, 0, 100, 0xAA, 0xAA, 3, 0, 0, 0)
	}
	return put(frame, etherType)
}

// MeasureFrames is what a software agent makes of the frames, in one epoch.
func MeasureFrames(profile report.Profile, frames [][]byte) *report.Report {
	options := dataplane.DefaultOptions()
	options.Profile = profile
	meter := Must(dataplane.NewMeter(options))
	for chunk := range slices.Chunk(frames, packet.MaxBurst) {
		var burst packet.Burst
		for _, frame := range chunk {
			burst.Add(frame, uint32(len(frame)))
		}
		meter.Measure(&burst)
	}
	return meter.Seal(synth.Defaults().Start)
}

// Slots describes every slot of the three samples.
func Slots(r *report.Report) (all []string) {
	for hash, item := range r.Packets.All() {
		all = append(all, fmt.Sprint("packet ", hash, *item))
	}
	for hash, item := range r.Flows.All() {
		all = append(all, fmt.Sprint("flow ", hash, *item))
	}
	for hash, item := range r.Pairs.All() {
		all = append(all, fmt.Sprint("pair ", hash, *item))
	}
	return all
}

// Difference names the first counter or slot in which two Reports differ, or is empty.
func Difference(got, want *report.Report) string {
	if got.Totals() != want.Totals() {
		return fmt.Sprintf("the counters are %+v, want %+v", got.Totals(), want.Totals())
	}
	a, b := append(Slots(got), "nothing"), append(Slots(want), "nothing")
	for i := range min(len(a), len(b)) {
		if a[i] != b[i] {
			return fmt.Sprintf("item %d of %d is %s, want %s", i, len(b), a[i], b[i])
		}
	}
	return ""
}

// DetailsDiffer names the first sampled packet that a switch describes otherwise than an agent, or is empty.
func DetailsDiffer(got, want *report.Report, withMarks bool) string {
	for hash := range want.Packets.All() {
		ours, theirs := got.PacketSightings(hash, nil)[0], want.PacketSightings(hash, nil)[0]
		d := theirs.Details
		// A switch looks into no tunnel, is behind no offload, and for an IP length of 0 knows only the frame's.
		if !withMarks || d.Traits&packet.Tunnel != 0 {
			d.Mark = ours.Mark
		}
		if ours.IPLength == ours.Length-14 {
			d.IPLength = ours.IPLength
		}
		d.Headers, d.Lacks, d.Traits = 0, 0, d.Traits&packet.Fragment
		if !ours.Described || ours.Details != d || ours.Frames != theirs.Frames {
			return fmt.Sprintf("%v is described as %+v, want %+v", want.Packets.Find(hash).Key, ours, theirs)
		}
	}
	return ""
}

// P4Digest changes with any source of the program in p4/v1model or p4/tofino.
func P4Digest(folder string) string {
	digest := sha256.New()
	for _, path := range Must(filepath.Glob(filepath.Join(Root(), "p4", folder, "*.p4"))) {
		fmt.Fprintf(digest, "%s %q", filepath.Base(path), Must(os.ReadFile(path)))
	}
	return hex.EncodeToString(digest.Sum(nil))
}
