//go:build !amd64

package prefetch

import "unsafe"

func chosenFrames(*[64]*byte, uint64) {}

func lines(unsafe.Pointer, uintptr) {}

func chosenItems(unsafe.Pointer, uintptr, *[64]uint32, uint64) {}
