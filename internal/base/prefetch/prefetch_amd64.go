package prefetch

import "unsafe"

//go:generate go run ../../../tools/asmgen -kernels prefetch -out prefetch_amd64.s

//go:noescape
func chosenFrames(frames *[64]*byte, chosen uint64)

//go:noescape
func lines(from unsafe.Pointer, size uintptr)

//go:noescape
func chosenItems(items unsafe.Pointer, size uintptr, indexes *[64]uint32, chosen uint64)
