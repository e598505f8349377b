package capture

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"
)

// MediaType is that of Pcapng's result.
const MediaType = "application/x-pcapng"

// Block types and option codes, from draft-ietf-opsawg-pcapng.
const (
	sectionBlock, interfaceBlock, packetBlock = 0x0A0D0D0A, 1, 6
	endOption, nameOption, resolutionOption   = 0, 2, 9
	byteOrderMagic                            = 0x1A2B3C4D
	ethernetLink                              = 1
	nanoseconds                               = 9
)

var little = binary.LittleEndian

// Pcapng joins captures into one file, in order of time, with an interface for each tap.
func Pcapng(captures []Capture) []byte {
	var taps []string
	var frames []Frame
	for _, c := range captures {
		for _, f := range c.Frames {
			name := c.Taps[f.Tap]
			if !slices.Contains(taps, name) {
				taps = append(taps, name)
			}
			f.Tap = slices.Index(taps, name)
			frames = append(frames, f)
		}
	}
	slices.SortStableFunc(frames, func(a, b Frame) int { return cmp.Compare(a.At, b.At) })

	const version, unknownLength = 1, math.MaxUint64
	file := appendBlock(nil, sectionBlock, little.AppendUint64(words(byteOrderMagic, version), unknownLength))
	for _, name := range taps {
		body := appendOption(words(ethernetLink, MaxBytes), nameOption, []byte(name))
		body = appendOption(body, resolutionOption, []byte{nanoseconds})
		file = appendBlock(file, interfaceBlock, appendOption(body, endOption, nil))
	}
	for _, f := range frames {
		head := words(uint32(f.Tap), uint32(f.At>>32), uint32(f.At), uint32(len(f.Bytes)), f.Length)
		file = appendBlock(file, packetBlock, appendPadded(head, f.Bytes))
	}
	return file
}

func words(values ...uint32) (b []byte) {
	for _, value := range values {
		b = little.AppendUint32(b, value)
	}
	return b
}

func appendPadded(b, value []byte) []byte {
	return append(append(b, value...), make([]byte, -len(value)&3)...)
}

func appendOption(b []byte, code uint16, value []byte) []byte {
	b = little.AppendUint16(b, code)
	b = little.AppendUint16(b, uint16(len(value)))
	return appendPadded(b, value)
}

func appendBlock(b []byte, kind uint32, body []byte) []byte {
	length := uint32(len(body) + 12)
	b = append(b, words(kind, length)...)
	return little.AppendUint32(append(b, body...), length)
}
