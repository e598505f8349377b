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

// oddFrame has stacked tags, options, extension headers, fragments, wrong lengths or no IP, and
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
	frame = binary.BigEndian.AppendUint16(frame, uint16(etherType))
	var ip []byte
	if etherType == 0x0800 {
		words := pick(5, 5, 6, 15, 4)
		ip = noise(nil, 4*words+4+random.IntN(90))
		ip[0], ip[9] = byte(0x40+words), proto
		put(ip[2:], pick(len(ip), len(ip), random.IntN(120), 0))
		put(ip[6:], pick(0, 0x4000, 0x2000, 0x2005))
	} else {
		ip = noise(nil, 40)
		next := 6
		for range pick(0, 1, 2, 3) {
			kind, extra := pick(0, 43, 44, 60), pick(0, 1, 3)
			ip[next], next = byte(kind), len(ip)
			ip = noise(append(ip, 0, byte(extra), byte(pick(0, 0, 1)), byte(pick(0, 1))), 4+8*extra)
		}
		ip[0], ip[next] = byte(pick(0x60, 0x60, 0x6F, 0x50)), proto
		ip = noise(ip, random.IntN(90))
		put(ip[4:], pick(len(ip)-40, len(ip)-40, random.IntN(120), 0))
	}
	const fewest = 4 // that the kernel wants behind a tag
	return append(frame, ip[:pick(len(ip), len(ip), len(ip), fewest+random.IntN(len(ip)-fewest))]...)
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

// P4Digest changes with any of the v1model sources.
func P4Digest() string {
	digest := sha256.New()
	for _, path := range Must(filepath.Glob(filepath.Join(Root(), "p4", "v1model", "*.p4"))) {
		fmt.Fprintf(digest, "%s %q", filepath.Base(path), Must(os.ReadFile(path)))
	}
	return hex.EncodeToString(digest.Sum(nil))
}
