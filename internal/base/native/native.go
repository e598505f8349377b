// Package native lets a loop in C call a Go function without entering Go's scheduler.
//
// To the runtime, a thread in a cgo call is in a system call: it is never preempted, and a garbage
// collection does not wait for it. An ordinary callback gives that up. A [Step] does not: it runs
// on the thread's own stack, as the runtime's own code does.
//
// In return a Step may not allocate, store a pointer outside its stack, block, defer or panic.
// TestThePollLoopNeedsNoRuntime in test/e2e/speed holds the program's machine code to that.
package native

import (
	"runtime"
	"unsafe"
)

// Step is the body of a loop. It reports whether to go on.
type Step func() bool

// With calls loop with a C function of the type bool (*)(uintptr_t) and its argument, which
// together call step. They are valid until loop returns. It needs [Available].
func With(step Step, loop func(function, argument uintptr)) {
	held := &step
	var pinner runtime.Pinner
	pinner.Pin(held) // which also moves it, and what it refers to, off this goroutine's stack
	defer pinner.Unpin()
	loop(entry(), uintptr(unsafe.Pointer(held)))
}
