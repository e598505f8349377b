//go:build linux && amd64 && !race && !msan && !asan && !go1.27

package native

// Available is false where a Step has not been tried: on other processors, under a sanitizer, and
// with a newer Go. Run the tests of the poll loop before raising the version above.
const Available = true

// entry returns the address of the function that C calls.
func entry() uintptr

//nolint:unused // the assembly calls it
func call(step *Step) bool { return (*step)() }
