package rig

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/gopacket/gopacket/pcapgo"

	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// Generate writes a capture for each tap.
func Generate(t testing.TB, traffic synth.Options, snapLength int) []string {
	t.Helper()
	directory := testbed.Must(os.MkdirTemp(filepath.Dir(Program), "")) // a test's name may not suit DPDK's arguments
	t.Cleanup(func() { testbed.Check(os.RemoveAll(directory)) })
	return testbed.Must(traffic.WriteFiles(filepath.Join(directory, "tap.pcap"), snapLength))
}

// Packets is the default traffic, at a given length.
func Packets(count int) synth.Options {
	traffic := synth.Defaults()
	traffic.Packets = count
	return traffic
}

// Near reports whether got is within a share of want.
func Near(got float64, want int, tolerance float64) bool {
	return got >= float64(want)*(1-tolerance) && got <= float64(want)*(1+tolerance)
}

// SmallFrames is the traffic that is hardest on the packet path.
func SmallFrames(packetCount, flows int) synth.Options {
	traffic := Packets(packetCount)
	traffic.Uniform, traffic.Flows, traffic.FrameSize, traffic.IPv6 = true, flows, 64, 0
	return traffic
}

// ReadFrames has gopacket read a capture.
func ReadFrames(path string) (frames [][]byte) {
	file := testbed.Must(os.Open(path))
	defer file.Close()
	reader := testbed.Must(pcapgo.NewReader(file))
	for frame, _, err := reader.ReadPacketData(); err == nil; frame, _, err = reader.ReadPacketData() {
		frames = append(frames, frame)
	}
	return frames
}
