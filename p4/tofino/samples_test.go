package tofino

import (
	"bytes"
	"slices"
	"testing"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/test/testbed"
)

type oneFrame []byte

func (f oneFrame) Receive() (*packet.Burst, error) {
	burst := &packet.Burst{}
	burst.Add(f, uint32(len(f)))
	return burst, nil
}

func FuzzSamples(f *testing.F) {
	for _, length := range []byte{0, 20, 200} {
		f.Add(slices.Concat([]byte{1, 2, 3, 4, 1, 4, 0, length, 1, 0, 0, 0, 0x88, 0xB5}, bytes.Repeat([]byte{7}, 50)))
	}
	f.Add(make([]byte, 60))
	f.Fuzz(func(t *testing.T, frame []byte) {
		if len(frame) == 0 {
			return
		}
		got := testbed.Must(NewSamples(oneFrame(frame)).Receive())
		if isSample := len(frame) > 14 && string(frame[12:14]) == "\x88\xB5"; isSample != (got.Count == 1) {
			t.Fatalf("%x gives %d samples", frame, got.Count)
		} else if !isSample {
			return
		}
		length := int(frame[6])<<8 | int(frame[7])
		if length == 0 {
			length = len(frame) - 14
		}
		if int(got.Wire[0]) != length || !bytes.Equal(got.Frame(0), frame[14:min(len(frame), 14+length)]) || got.Ingress[0] != 1+uint32(frame[4])<<8+uint32(frame[5]) {
			t.Errorf("%x gives %x of %d bytes from interface %d", frame, got.Frame(0), got.Wire[0], got.Ingress[0])
		}
	})
}
