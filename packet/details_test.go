package packet

import (
	"math/rand/v2"
	"testing"
)

func TestDetailsOfAPacket(t *testing.T) {
	frame := []byte{
		2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2, 0x81, 0, 0xA0, 42, 8, 0,
		0x45, 46 << 2, 0, 60, 0, 7, 0x40, 0, 57, protoTCP, 0, 0, 192, 0, 2, 1, 192, 0, 2, 2,
		0, 80, 0, 81, 0, 0, 0, 1, 0, 0, 0, 2, 5 << 4, 0x12, 0, 0, 0, 0, 0, 0,
	}
	frame = append(frame, "twenty bytes of data"...)
	describe := func(frame []byte) (d Details, look Look) {
		var burst Burst
		var batch Batch
		burst.Add(frame, 78)
		new(Parser).Parse(&burst, &batch)
		look = new(Parser).Describe(&burst, &batch, 0, &d)
		return d, look
	}
	whole, look := describe(frame)
	if want := (Details{IPLength: 60, Mark: whole.Mark, VLAN: 42, Headers: 40, TTL: 57, DSCP: 46, TCPFlags: 0x12}); whole != want || whole.Mark == 0 {
		t.Errorf("got %+v, want %+v", whole, want)
	}
	if cut, _ := describe(frame[:61]); cut.Traits != Cut || cut.Lacks != 5 {
		t.Errorf("three bytes into the payload it is %+v", cut)
	}
	frame[26]--
	frame[30]++ // routed, and translated
	if later, next := describe(frame); later.Mark != whole.Mark || next.Vantage == look.Vantage || next.Content != look.Content {
		t.Errorf("a hop later it is %+v and %+v, from %+v", later, next, look)
	}
}

// checkDescribe holds the fast path to the general one, and reports whether it was taken.
func checkDescribe(t *testing.T, frame []byte, decap bool) bool {
	var burst Burst
	var batch Batch
	var fast, general Details
	p := Parser{decap: decap}
	burst.Add(frame[:len(frame):len(frame)], uint32(len(frame)))
	if p.Parse(&burst, &batch); !batch.IsIP(0) {
		return false
	}
	p.describe(&burst, &batch, 0, &general)
	_, taken := describeCommon(&burst, &batch, 0, &fast)
	if taken && !decap && fast != general {
		t.Fatalf("% x\nis %+v, want %+v", frame, fast, general)
	}
	return taken
}

func TestTheCommonDetailsAreTheGeneralOnes(t *testing.T) {
	r, taken := rand.New(rand.NewPCG(1, 4)), 0
	for range 300_000 {
		frame := make([]byte, 140)
		for i := range frame {
			frame[i] = byte(r.Uint32())
		}
		ip, proto := frame[14:], []byte{protoTCP, protoUDP, protoICMP}[r.IntN(3)]
		if r.IntN(2) == 0 {
			frame[12], frame[13], ip = 0x81, 0, frame[18:]
		}
		if at := len(frame) - len(ip) - 2; r.IntN(2) == 0 {
			frame[at], frame[at+1], ip[0], ip[2], ip[6], ip[7], ip[9] = 8, 0, 0x45, 0, ip[6]&0x60, 0, proto
		} else {
			frame[at], frame[at+1], ip[0], ip[4], ip[6] = 0x86, 0xDD, 0x60|ip[0]&0xF, 0, proto
		}
		if checkDescribe(t, frame[:r.IntN(len(frame)+1)], false) {
			taken++
		}
	}
	if taken < 10_000 {
		t.Errorf("only %d frames took the fast path", taken)
	}
}

func FuzzDescribe(f *testing.F) {
	f.Add([]byte("\x02\x00\x00\x00\x00\x01\x02\x00\x00\x00\x00\x02\x08\x00\x45\x00\x00\x50\x00\x01\x00\x00\x40\x11\x00\x00\xc0\x00\x02\x01\xc0\x00\x02\x02"+
		"\x00\x01\x12\xb5\x00\x3c\x00\x00\x08\x00\x00\x00\x00\x00\x07\x00aaaaaabbbbbb\x08\x00\x45\x00\x00\x1e\x00\x01\x00\x00\x40\x11\x00\x00sssgdddd\x00\x01\x00\x02\x00\x0a\x00\x00hi"), true)
	f.Fuzz(func(t *testing.T, frame []byte, decap bool) { checkDescribe(t, frame, decap) })
}
