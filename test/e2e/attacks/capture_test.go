package attacks_test

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// floodFile has two seconds of NTP reflection on 192.0.2.80 at 2,000 packets a second, each in so many copies.
func floodFile(t *testing.T, copies int) string {
	attack := testbed.NewAttacker(rand.New(rand.NewPCG(27, 3)), false).Attacks()[1]
	start := time.Now().Add(-time.Hour).Truncate(time.Minute)
	var frame []byte
	return testbed.WriteCapture(t, 4000*copies, func(i int) (time.Time, []byte) {
		if i%copies == 0 {
			frame = attack.Frame()
		}
		return start.Add(time.Duration(i/copies)*500*time.Microsecond + time.Duration(i%copies)*10*time.Microsecond), frame
	})
}

func TestAnAgentsCaptureOpensInTcpdumpAndTshark(t *testing.T) {
	t.Parallel()
	testbed.Need(t, "tcpdump")
	c := rig.StartCollector(t, t.TempDir(), "--agent-token-file", rig.FileWith(t, "a-token-for-the-agents-of-this-test"))
	agent := []string{"agent", "--input", "pcap:" + floodFile(t, 2), "--name", "edge", "--slots", "256", "--protect", "192.0.2.0/24", "--max-pps", "1k", "--event-capture"}
	rig.Fails(t, "--event-capture needs --collector", agent...)
	rig.Run(t, append([]string{rig.Program}, append(agent, "--collector", c.Bus, "--agent-token-file", c.Args[len(c.Args)-1])...)...)
	events := rig.Ask[query.Events](t, "query", "events", "--url", c.URL).Events
	if len(events) != 1 || events[0].Capture == "" || !rig.Near(events[0].PacketsPerSecond.Value, 2000, 0.05) {
		t.Fatalf("a mirror of 2,000 packets a second gives %+v", events)
	}
	rig.Fails(t, "there is no event", "query", "capture", "../summary", "--url", c.URL)
	file := filepath.Join(t.TempDir(), "attack.pcapng")
	testbed.Check(os.WriteFile(file, []byte(rig.Run(t, rig.Program, "query", "capture", events[0].ID, "--url", c.URL)), 0o600))
	if lines := rig.Run(t, "tcpdump", "-Z", "root", "-qnr", file, "udp and src port 123 and dst host 192.0.2.80"); strings.Count(lines, "\n") != 500 {
		t.Errorf("tcpdump shows %d packets", strings.Count(lines, "\n"))
	}
	if testing.Short() {
		return
	}
	testbed.Need(t, "tshark")
	if lines := rig.Run(t, "tshark", "-r", file, "-T", "fields", "-e", "frame.interface_name", "-e", "frame.len", "-e", "ip.dst"); lines != strings.Repeat("edge\t482\t192.0.2.80\n", 500) {
		t.Errorf("tshark shows\n%.300s", lines)
	}
}

func TestAnalyzeTakesIgnoreFromAFile(t *testing.T) {
	t.Parallel()
	file := floodFile(t, 1)
	for ignored, want := range map[string]int{"192.0.2.81": 1, "192.0.2.80/31": 0} {
		config := rig.FileWith(t, "protect: 192.0.2.0/24\nmax-pps: 1k\nignore: ["+ignored+"]\n")
		if events := rig.Ask[query.Events](t, "analyze", file, "--slots", "256", "--query", "events", "--config", config).Events; len(events) != want {
			t.Errorf("ignoring %s gives %+v", ignored, events)
		}
	}
}
