package synth_test

import (
	"bytes"
	"io"
	"math"
	"net/netip"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func TestTheSeedDecidesEverything(t *testing.T) {
	write := func(seed uint64) []byte {
		options := synth.Defaults()
		options.Seed, options.Packets = seed, 1000
		var out bytes.Buffer
		testbed.Check(options.Write([]io.Writer{&out}, 128))
		return out.Bytes()
	}
	if first := write(1); !bytes.Equal(first, write(1)) || bytes.Equal(first, write(2)) {
		t.Error("captures do not follow their seeds")
	}
}

func TestFlowCountMatchesTheBackboneTrace(t *testing.T) {
	options := synth.Defaults()
	options.Packets = 1 << 20
	if flows := len(options.Truth()); math.Abs(float64(flows)/107_000-1) > 0.2 {
		t.Errorf("%d flows", flows)
	}
}

func TestTsharkFindsEveryChecksumRight(t *testing.T) {
	testbed.Need(t, "tshark")
	options := synth.Defaults()
	options.Packets, options.Taps, options.Scan, options.Flood, options.Swarm = 600, 2, 0.1, 0.1, 0.1
	for _, path := range testbed.Must(options.WriteFiles(filepath.Join(t.TempDir(), "t.pcap"), synth.MaxFrame)) {
		out := testbed.Must(exec.CommandContext(t.Context(), "tshark", "-n", "-r", path, "-T", "fields",
			"-o", "ip.check_checksum:TRUE", "-o", "tcp.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE",
			"-e", "ip.checksum.status", "-e", "tcp.checksum.status", "-e", "udp.checksum.status").Output())
		const good = "1"
		if strings.Trim(string(out), good+"\t\n") != "" || strings.Count(string(out), good) < 300 {
			t.Errorf("%s: tshark says\n%s", path, out)
		}
	}
}

func TestCustomersGetShortFlowsByZipfsLaw(t *testing.T) {
	traffic := synth.Defaults()
	traffic.Packets, traffic.Customers = 200_000, 3
	flows, shares := traffic.Truth(), map[netip.Addr]float64{}
	for key, size := range flows {
		shares[key.Dst.IP()] += float64(size.Packets) / float64(traffic.Packets)
	}
	for n := 1; n <= 3; n++ {
		got, want := shares[synth.Customer(n)], 6.0/11/float64(n)
		if math.Abs(got-want) > 0.02 {
			t.Errorf("customer %d has a share of %.3f, want %.3f", n, got, want)
		}
	}
	if len(flows) < 19_000 || len(flows) > 21_000 {
		t.Errorf("%d flows", len(flows))
	}
}
