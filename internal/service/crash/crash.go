// Package crash sets how a daemon dies of a panic or a fatal error of the runtime.
package crash

import (
	"os"
	"runtime/debug"

	"golang.org/x/sys/unix"
)

// Abort makes a crash in any goroutine end the process with SIGABRT. Go would exit with status 2,
// which a service manager takes for wrong settings, and does not restart.
//
// A core dump would hold packets and tokens, so there is none unless GOTRACEBACK=crash asks for it.
func Abort() {
	if os.Getenv("GOTRACEBACK") == "crash" {
		return
	}
	forbidCoreDump()
	debug.SetTraceback("crash")
}

// forbidCoreDump leaves the process dumpable in the sense of prctl, because DPDK must be able to
// read /proc/self/pagemap without being root.
func forbidCoreDump() {
	_ = unix.Setrlimit(unix.RLIMIT_CORE, &unix.Rlimit{}) // lowering a limit is always allowed
	// Linux ignores that limit where it pipes dumps to a program. This leaves the memory out of those.
	_ = os.WriteFile("/proc/self/coredump_filter", []byte("0"), 0) // other systems have no such file
}
