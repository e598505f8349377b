package rig

import (
	"runtime"
	"syscall"
	"testing"
)

// Background is t.Parallel for a test that computes much and keeps no time. From here on the test,
// and each program that it starts, yields the processor to the tests of live traffic.
func Background(t *testing.T) {
	const niceness = 5 // the Makefile runs the unit tests lower still
	t.Parallel()
	// On Linux each thread has its own priority, which its children inherit.
	runtime.LockOSThread()                                     // the thread ends with the test
	_ = syscall.Setpriority(syscall.PRIO_PROCESS, 0, niceness) // refused if it is lower already
}
