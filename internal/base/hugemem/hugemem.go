// Package hugemem moves tables that are read at random onto huge pages, where the kernel can.
package hugemem

import "unsafe"

const pageSize = 2 << 20

// Promote asks for huge pages under a table, and whatever shares them. It changes no contents,
// and failure costs only speed.
func Promote[T any](table []T) {
	if len(table) == 0 {
		return
	}
	start := uintptr(unsafe.Pointer(&table[0]))
	end := start + uintptr(len(table))*unsafe.Sizeof(table[0])
	start &^= pageSize - 1
	promote(start, (end-start+pageSize-1)&^(pageSize-1))
}

// Reserve is Promote for a table that is still all zeros. It also writes to every page, so that the packet path meets no fresh one.
func Reserve[T any](table []T) {
	Promote(table)
	clear(table)
}
