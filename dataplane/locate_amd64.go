package dataplane

import "github.com/sketchtap/sketchtap/internal/base/simd"

//go:generate go run ../tools/asmgen -kernels locate -out locate_amd64.s

//go:noescape
func locateRunAVX512(high, low *[groupRows]uint64, hosts *[groupRows]uint32, first, last, counter uint32) uint64

//go:noescape
func locateRunAVX2(high, low *[groupRows]uint64, hosts *[groupRows]uint32, first, last, counter uint32) uint64

func (r *addressRun) locate(level simd.Level, high, low *[groupRows]uint64, hosts *[groupRows]uint32) uint64 {
	if level == simd.AVX512 {
		return locateRunAVX512(high, low, hosts, r.first, r.size-1, r.counter)
	}
	return locateRunAVX2(high, low, hosts, r.first, r.size-1, r.counter)
}
