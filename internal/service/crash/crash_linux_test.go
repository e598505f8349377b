package crash

import (
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

const faultVariable = "SKETCHTAP_TEST_FAULT"

// faults are named by what the runtime prints for them.
var faults = map[string]func(){
	"panic: a bug":             func() { panic("a bug") },
	"nil pointer dereference":  func() { (*sync.Mutex)(nil).Lock() },
	"unlock of unlocked mutex": func() { new(sync.Mutex).Unlock() }, // fatal, so nothing can recover from it
}

func TestMain(m *testing.M) {
	fault := faults[os.Getenv(faultVariable)]
	if fault != nil {
		Abort()
		go fault()
		time.Sleep(time.Minute)
	}
	os.Exit(m.Run())
}

func TestACrashEndsWithASignalAndATrace(t *testing.T) {
	for name := range faults {
		child := exec.CommandContext(t.Context(), os.Args[0])
		child.Env = []string{faultVariable + "=" + name}
		child.Dir = t.TempDir()
		output, err := child.CombinedOutput()
		if child.ProcessState == nil {
			t.Fatal(err)
		}
		status := child.ProcessState.Sys().(syscall.WaitStatus)
		if status.Signal() != syscall.SIGABRT || !strings.Contains(string(output), name) {
			t.Errorf("%s: it ends with %v, and prints\n%.500s", name, err, output)
		}
	}
}
