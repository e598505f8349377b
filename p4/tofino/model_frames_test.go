package tofino

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
)

// modelFrames are all the shapes of frame that the chip is to measure as an agent does. Their
// packets end anywhere in the bytes of the identity, and what pads them is not zero.
func modelFrames(count int) (frames [][]byte) {
	random, put := rand.New(rand.NewPCG(2, 1)), binary.BigEndian.AppendUint16
	pick := func(choices ...int) int { return choices[random.IntN(len(choices))] }
	noise := func(count int) []byte {
		b := make([]byte, count)
		for i := range b {
			b[i] = byte(1 + random.IntN(255))
		}
		return b
	}
	for len(frames) < count {
		proto := pick(6, 6, 17, 17, 132, 1, 58, 50)
		transport := noise(map[int]int{6: 4 * pick(5, 5, 8, 15), 17: 8, 132: 12, 1: 4, 58: 4}[proto])
		if len(transport) >= 8 { // so that flows have several packets
			copy(transport, []byte{0, 80, 0, byte(random.IntN(4))})
		}
		if proto == 6 {
			transport[12] = byte(len(transport) << 2)
		}
		transport = append(transport, noise(pick(random.IntN(18), random.IntN(18), 200))...)

		var ip []byte
		etherType, pppProtocol := uint16(0x0800), uint16(0x21)
		if random.IntN(2) == 0 {
			ip = noise(4 * pick(5, 5, 5, 6, 15))
			ip[0], ip[9] = byte(0x40+len(ip)/4), byte(proto)
			put(ip[:2], uint16(len(ip)+len(transport)))
			put(ip[:6], uint16(pick(0, 0x4000, 0x4000, 0x2000, 0x2005)))
			copy(ip[12:], []byte{10, 0, 0, byte(random.IntN(8)), 10, 1, 0, byte(random.IntN(8))})
		} else {
			etherType, pppProtocol, ip = 0x86DD, 0x57, noise(40)
			for i := range 32 {
				ip[8+i] = byte(0x20 + i)
			}
			next := 6
			ip[0], ip[23], ip[39] = 0x60|ip[0]&0xF, byte(random.IntN(8)), byte(random.IntN(8))
			if extra := random.IntN(7); random.IntN(3) == 0 {
				ip[next], next, ip = byte(pick(0, 43, 60)), len(ip), append(ip, noise(8+8*extra)...)
				ip[next+1] = byte(extra)
			}
			if random.IntN(4) == 0 && len(ip) <= 80 {
				ip[next], next, ip = 44, len(ip), slices.Concat(ip, []byte{0, 0, byte(pick(0, 0, 1)), byte(pick(0, 1))}, noise(4))
			}
			ip[next] = byte(proto)
			put(ip[:4], uint16(len(ip)-40+len(transport)))
		}

		frame := []byte{2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2}
		for range pick(0, 0, 1, 2, 3) {
			frame = append(put(frame, uint16(pick(0x8100, 0x88A8))), noise(2)...)
		}
		switch shim := random.IntN(16); {
		case shim < 4 && (ip[0] == 0x45 || etherType == 0x86DD):
			frame = slices.Concat(put(frame, 0x8847), slices.Repeat([]byte{0, 0x10, 0, 64}, random.IntN(6)), []byte{0, 0x20, 1, 64})
		case shim < 7:
			frame = put(append(frame, 0x88, 0x64, 0x11, 0, 0, 1, 0, 0), pppProtocol)
		case shim == 7:
			frame = put(frame, 0x0806)
		case shim == 8 && random.IntN(4) == 0: // malformed
			frame, ip[0] = put(frame, etherType), 0x55
		default:
			frame = put(frame, etherType)
		}
		frame = slices.Concat(frame, ip, transport)
		frame = append(frame, noise(max(0, 60-len(frame)))...)
		frames = append(frames, slices.Repeat([][]byte{frame}, pick(1, 1, 1, 1, 1, 1, 1, 2))...)
	}
	return frames
}
