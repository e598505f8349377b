//go:build !(linux && amd64 && !race && !msan && !asan && !go1.27)

package native

// Available is false where a Step has not been tried.
const Available = false

func entry() uintptr { panic("native: not available") }
