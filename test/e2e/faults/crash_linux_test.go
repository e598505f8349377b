package faults_test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// unitSetting reads a line of a daemon's systemd unit.
func unitSetting(daemon, key string) string {
	unit := testbed.Must(os.ReadFile(filepath.Join(testbed.Root(), "deploy", "systemd", "sketchtap-"+daemon+".service")))
	return string(regexp.MustCompile(`(?m)^` + key + `=(.*)$`).FindSubmatch(unit)[1])
}

// startAsUnit runs the command of a daemon's unit on a config file, with core dumps allowed.
func startAsUnit(t *testing.T, daemon, config string) *rig.Process {
	t.Helper()
	folder := t.TempDir()
	testbed.Check(os.WriteFile(filepath.Join(folder, daemon+".yaml"), []byte(config), 0o600))
	command := strings.NewReplacer("/usr/bin/sketchtap", rig.Program, "/etc/sketchtap", folder).Replace(unitSetting(daemon, "ExecStart"))
	return rig.Start(t, "sh", "-c", `cd "$0" && ulimit -c "$(ulimit -Hc)" && exec `+command, folder)
}

// staysDown reports whether the unit forbids a restart after the way in which p ends.
func staysDown(daemon string, p *rig.Process) bool {
	return fmt.Sprint(p.Status()) == unitSetting(daemon, "RestartPreventExitStatus")
}

func TestACrashedDaemonIsRestartedAndLeavesNoMemoryBehind(t *testing.T) {
	t.Parallel()
	// The agent waits for the rest of a capture that comes through a pipe.
	pipe := filepath.Join(t.TempDir(), "pipe")
	testbed.Check(syscall.Mkfifo(pipe, 0o600))
	writer := testbed.Must(os.OpenFile(pipe, os.O_RDWR, 0))
	defer writer.Close()
	testbed.Must(writer.Write(testbed.Must(os.ReadFile(rig.Generate(t, rig.Packets(10), 64)[0]))))

	for daemon, config := range map[string]string{"agent": "input: pcap:" + pipe, "collector": "listen: 127.0.0.1:0\nhttp: 127.0.0.1:0"} {
		p := startAsUnit(t, daemon, config)
		p.Await("msg=(measuring|collecting)")
		limits := testbed.Must(os.ReadFile(fmt.Sprintf("/proc/%d/limits", p.Pid())))
		filter := testbed.Must(os.ReadFile(fmt.Sprintf("/proc/%d/coredump_filter", p.Pid())))
		if !regexp.MustCompile(`core file size +0 `).Match(limits) || string(filter) != "00000000\n" {
			t.Errorf("the %s may dump its memory: the filter is %s%s", daemon, filter, limits)
		}
		testbed.Check(p.Signal(syscall.SIGSEGV)) // the runtime takes it for a fatal error
		if staysDown(daemon, p) || p.ProcessState.Success() || !strings.Contains(p.Log.String(), "goroutine 1 ") {
			t.Errorf("the %s ends with %v", daemon, p.ProcessState)
		}
	}
}

func TestADaemonWithABadConfigIsNotRestarted(t *testing.T) {
	t.Parallel()
	for _, daemon := range []string{"agent", "collector"} {
		for _, config := range []string{"no-such-key: 1", "[not YAML", "tls-cert: without-a-key.pem"} {
			p := startAsUnit(t, daemon, config)
			if !staysDown(daemon, p) || strings.Count(p.Log.String(), "\n") != 1 {
				t.Errorf("with %q the %s ends with %v, and says %s", config, daemon, p.ProcessState, p.Log.String())
			}
		}
	}
}
