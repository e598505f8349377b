package p4

import (
	"bytes"
	"encoding/binary"
	"errors"
	"testing"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

type frames [][]byte

func (f frames) Receive() (*packet.Burst, error) {
	burst := &packet.Burst{}
	for _, frame := range f {
		burst.Add(frame, uint32(len(frame)))
	}
	return burst, nil
}

func labelled(sequence, length uint32, frame string) []byte {
	b := append(make([]byte, 12), 0x88, 0xB5, 0, 3)
	return append(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(b, length), sequence), frame...)
}

func TestSamplesAreUnwrappedAndGapsCounted(t *testing.T) {
	samples := NewSamples(frames{labelled(0, 900, "cut"), make([]byte, 60), labelled(4, 3, "padded"), labelled(0, 5, "again"), labelled(2, 1, "x")})
	burst, _ := samples.Receive()
	if burst.Count != 4 || string(burst.Frame(0)) != "cut" || burst.Wire[0] != 900 || string(burst.Frame(1)) != "pad" || burst.Ingress[1] != 4 {
		t.Errorf("got %d frames, %q and %q", burst.Count, burst.Frame(0), burst.Frame(1))
	}
	if samples.Lost() != 3+1 {
		t.Errorf("%d lost, want 4", samples.Lost())
	}
}

func FuzzSamples(f *testing.F) {
	f.Add(labelled(1, 4, "frame"))
	f.Fuzz(func(t *testing.T, frame []byte) {
		burst, _ := NewSamples(frames{frame}).Receive()
		if burst.Count == 1 && (!bytes.HasPrefix(frame[labelLength:], burst.Frame(0)) || burst.Captured[0] > burst.Wire[0]) {
			t.Errorf("%x gave %x", frame, burst.Frame(0))
		}
	})
}

func FuzzProgram(f *testing.F) {
	f.Add([]byte(`{"register_arrays": [{"name": "a.owner_v1"}, {"name": "a.bank0.flows.cells", "size": 163840}]}`))
	f.Add([]byte(`{"register_arrays": [{"name": "a.owner_v1"}]}`))
	f.Add([]byte(`{}`))
	f.Fuzz(func(t *testing.T, description []byte) {
		p, err := readProgram(description, report.DefaultProfile())
		if err == nil && p.prefix == "" || err != nil && !errors.Is(err, ErrProgram) && !errors.Is(err, report.ErrProfile) {
			t.Errorf("got %+v and %v", p, err)
		}
	})
}
