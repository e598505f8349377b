// Package prefetch asks the processor for memory that will soon be read.
package prefetch

import "unsafe"

// Frames asks for the first two cache lines at each pointer whose bit is set.
func Frames(frames *[64]*byte, chosen uint64) {
	if chosen != 0 {
		chosenFrames(frames, chosen)
	}
}

// Items asks for the first cache line of the item at each index whose bit is set.
func Items[T any](items []T, indexes *[64]uint32, chosen uint64) {
	if chosen != 0 {
		chosenItems(unsafe.Pointer(&items[0]), unsafe.Sizeof(items[0]), indexes, chosen)
	}
}

// Whole asks for all of a value.
func Whole[T any](value *T) { lines(unsafe.Pointer(value), unsafe.Sizeof(*value)) }
