//go:build !amd64

package dataplane

import "github.com/sketchtap/sketchtap/internal/base/simd"

// locate is never called, since only a vector path has runs.
func (*addressRun) locate(simd.Level, *[groupRows]uint64, *[groupRows]uint64, *[groupRows]uint32) uint64 {
	return 0
}
