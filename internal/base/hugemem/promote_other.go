//go:build !linux

package hugemem

func promote(uintptr, uintptr) {}
