//go:build !linux

package hugemem

// Lazy returns a table. Only on Linux does it take memory just as it is written to.
func Lazy[T, Owner any](_ *Owner, length int) []T { return make([]T, length) }
