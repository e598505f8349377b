package wire

import (
	"testing"

	"pgregory.net/rapid"
)

func TestBothWaysOfReadingAColumnAgree(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		data := rapid.SliceOfN(rapid.SampledFrom([]byte{0x80, 0x81, 0xAA, 0xD3, 0xFF, 0, 0x55, 0x7F}), 40, 80).Draw(t, "data")
		plain, long := Cursor{Data: data}, Cursor{Data: data}
		for plain.At <= len(data) {
			want := [2]uint64{plain.Next(), plain.Next()}
			var got [2]uint64
			got[0], got[1] = long.NextTwo()
			if got != want || long.At != plain.At {
				t.Fatalf("got %d up to %d, want %d up to %d", got, long.At, want, plain.At)
			}
		}
	})
}
