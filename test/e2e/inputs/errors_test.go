package inputs_test

import (
	"net"
	"strings"
	"testing"

	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// freeAddress is one that nothing listens on.
func freeAddress(t testing.TB) string {
	t.Helper()
	listener := testbed.Must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	defer listener.Close()
	return listener.Addr().String()
}

func TestBadInputGetsOneClearLine(t *testing.T) {
	t.Parallel()
	file, nobody := rig.Generate(t, rig.Packets(10), 128)[0], freeAddress(t)
	for _, c := range []struct {
		args   string
		status int
		cause  string
	}{
		{"analyze missing.pcap", 1, "no such file"},
		{"analyze errors_test.go", 1, "not a pcap or pcapng capture"},
		{"analyze " + t.TempDir(), 1, "the folder has no capture"},
		{"analyze /dev/null", 1, "it is empty"},
		{"analyze", 2, "at least 1 arg"},
		{"analyze --rate 0 " + file, 2, "sampling rate 0"},
		{"analyze --slots 1000 " + file, 2, "power of two"},
		{"analyze --sampler magic " + file, 2, `unknown sampler "magic"`},
		{"analyze --format xml " + file, 2, `unknown format "xml"`},
		{"agent", 2, "--input is needed"},
		{"agent --input nosuch0", 2, `"nosuch0" for "--input" flag: it is not an interface or a file here, nor dpdk:PORT`},
		{"analyze --rate lots " + file, 2, `"lots" for "--rate" flag: it is not a sampling rate such as 1000`},
		{"collector --retain-size 20", 2, "such as 20GB"},
		{"collector --netflow-listen 0.0.0.0 --check", 2, "0.0.0.0:2055 is open to other hosts"},
		{"query top --from 01/06/2026", 2, "write the year first"},
		{"query top --agent a --agent b", 2, "more than once"},
		{"agent --input pcap:missing.pcap", 1, "no such file"},
		{"agent --input pcap:" + file + " --sflow 127.0.0.1:99999", 2, "not HOST or HOST:PORT"},
		{"agent --input pcap:" + file + " --collector " + nobody, 1, "cannot reach the collector at " + nobody},
		{"query summary --url " + nobody, 1, "cannot reach"},
		{"query summary --from soon", 2, `"from"`},
		{"query nonsense", 2, "unknown command"},
		{"collector --listen no:where --http 127.0.0.1:0", 2, "not HOST or HOST:PORT"},
		{"gen --scan 2 x.pcap", 2, "scan share"},
		{"frobnicate", 2, "unknown command"},
	} {
		rig.ExpectOneLine(t, rig.Start(t, append([]string{rig.Program}, strings.Fields(c.args)...)...), c.status, c.cause)
	}
}

func TestDPDKFailuresGetOneClearLine(t *testing.T) {
	t.Parallel()
	rig.NeedDPDK(t)
	for _, c := range []struct{ port, eal, cause string }{
		{"7", rig.VirtualEAL("net_null0"), "no DPDK port 7: there is only 0 (net_null0)"},
		{"0", rig.VirtualEAL("net_pcap0,rx_pcap=/missing.pcap"), "/missing.pcap"},
		{"0", "--no-huge --no-pci --nonsense", "--nonsense"},
		{"0", "--no-pci --huge-dir /missing --file-prefix sketchtap-test --no-shconf", "the EAL did not start"},
	} {
		rig.ExpectOneLine(t, rig.StartAgent(t, "--input", "dpdk:"+c.port, "--eal", c.eal, "--duration", "1s"), 1, c.cause)
	}
}
