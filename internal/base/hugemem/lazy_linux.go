package hugemem

import (
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Lazy returns a table that takes memory only as it is written to, or nil if the kernel refuses. T must hold no
// pointers, and the table is valid only while its owner is reachable.
//
// It lies outside Go's heap, where the collector would let as much garbage pile up as the table is long.
func Lazy[T, Owner any](owner *Owner, length int) []T {
	var row T
	data, err := unix.Mmap(-1, 0, length*int(unsafe.Sizeof(row)), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return nil
	}
	_ = unix.Madvise(data, unix.MADV_NOHUGEPAGE) // the first write to a huge page would stall the writer
	runtime.AddCleanup(owner, func(data []byte) { _ = unix.Munmap(data) }, data)
	return unsafe.Slice((*T)(unsafe.Pointer(&data[0])), length)
}
