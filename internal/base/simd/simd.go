// Package simd says which vector instructions the packet path uses.
package simd

import (
	"fmt"
	"runtime"
	"slices"

	"github.com/klauspost/cpuid/v2"
)

// Level is a set of vector instructions. Every level gives the same bits.
type Level uint8

// The levels, slowest first.
const (
	Portable Level = iota
	AVX2
	AVX512
)

var names = [...]string{Portable: "portable", AVX2: "avx2", AVX512: "avx512"}

func (l Level) String() string { return names[l] }

// Supported lists the levels that this CPU runs, slowest first.
func Supported() []Level {
	levels := []Level{Portable}
	if runtime.GOARCH != "amd64" || !cpuid.CPU.Supports(cpuid.AVX2, cpuid.BMI1, cpuid.BMI2, cpuid.POPCNT) {
		return levels
	}
	levels = append(levels, AVX2)
	if cpuid.CPU.Supports(cpuid.AVX512F, cpuid.AVX512DQ, cpuid.AVX512BW, cpuid.AVX512VL, cpuid.AVX512CD) {
		levels = append(levels, AVX512)
	}
	return levels
}

// Choose returns the level called name, or the fastest for "auto" and "".
func Choose(name string) (Level, error) {
	supported := Supported()
	if name == "" || name == "auto" {
		return supported[len(supported)-1], nil
	}
	i := slices.Index(names[:], name)
	switch {
	case i < 0:
		return 0, fmt.Errorf("unknown vector path %q: use auto, avx512, avx2 or portable", name)
	case i >= len(supported):
		return 0, fmt.Errorf("this CPU cannot run the %s vector path", name)
	}
	return supported[i], nil
}
