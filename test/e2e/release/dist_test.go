package release_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// buildTime allows for an empty build cache.
const buildTime = 8 * time.Minute

func TestTheDebHoldsAWorkingProgram(t *testing.T) {
	t.Parallel()
	testbed.Need(t, "dpkg-deb", "dpkg-shlibdeps")
	rig.NeedDPDK(t)
	dist, root := t.TempDir(), t.TempDir()
	rig.Start(t, "make", "-C", testbed.Root(), "dist", "VERSION=v9.8.7", "DIST="+dist, "FORMATS=deb", "DPKG_DEB_COMPRESSOR_LEVEL=0").Within(buildTime).Result()
	rig.Run(t, "env", "-C", dist, "sha256sum", "--check", "SHA256SUMS")
	deb := testbed.Must(filepath.Glob(filepath.Join(dist, "sketchtap_9.8.7_*.deb")))[0]
	if depends := rig.Run(t, "dpkg-deb", "--field", deb, "Depends"); !strings.Contains(depends, "librte-ethdev") {
		t.Errorf("it depends on %s", depends)
	}

	rig.Run(t, "dpkg-deb", "--extract", deb, root)
	for _, path := range []string{"lib/systemd/system/sketchtap-agent.service", "usr/share/man/man1/sketchtap.1.gz", "usr/share/doc/sketchtap/third-party-licenses"} {
		if info, err := os.Stat(filepath.Join(root, path)); err != nil || info.Size() == 0 {
			t.Errorf("it lacks %s", path)
		}
	}
	program, capture := filepath.Join(root, "usr/bin/sketchtap"), rig.Generate(t, rig.Packets(5000), 96)[0]
	if version := rig.Run(t, program, "--version"); !strings.Contains(version, "v9.8.7") {
		t.Errorf("its version is %s", version)
	}
	rig.Run(t, program, "collector", "--check", "--config", filepath.Join(root, "etc/sketchtap/collector.yaml"))
	if got := rig.Decode[query.Summary](t, rig.Run(t, program, "analyze", capture, "--format", "json")); got.Frames != 5000 {
		t.Errorf("analyze counts %d frames", got.Frames)
	}
	agent := rig.Start(t, program, "agent", "--input", "dpdk:0", "--eal", rig.VirtualEAL("net_pcap0,rx_pcap="+capture), "--duration", "1s")
	if got := agent.AgentResult(); got.Frames != 5000 {
		t.Errorf("on DPDK its agent counts %d frames", got.Frames)
	}
}
