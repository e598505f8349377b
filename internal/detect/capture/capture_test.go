package capture_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/detect/capture"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/test/testbed"
)

var noon = time.Date(2026, time.March, 1, 12, 0, 0, 0, time.UTC)

// readBack decodes a file with gopacket.
func readBack(t *testing.T, file []byte) (packets []gopacket.Packet) {
	t.Helper()
	reader, err := pcapgo.NewNgReader(bytes.NewReader(file), pcapgo.DefaultNgReaderOptions)
	for err == nil {
		var data []byte
		var info gopacket.CaptureInfo
		data, info, err = reader.ReadPacketData()
		if err == nil {
			p := gopacket.NewPacket(data, layers.LinkTypeEthernet, gopacket.Lazy)
			p.Metadata().CaptureInfo = info
			packets = append(packets, p)
		}
	}
	if !errors.Is(err, io.EOF) {
		t.Fatal(err)
	}
	return packets
}

func TestACaptureIsABoundedSampleOfItsAttackAlone(t *testing.T) {
	const seconds, perSecond, from, to = 70, 200, 10, 60
	for _, link := range []packet.Link{packet.Ethernet, packet.RawIP} {
		attacker := testbed.NewAttacker(rand.New(rand.NewPCG(27, 2)), link == packet.RawIP)
		frame := attacker.Attacks()[1].Frame()
		length := len(frame)
		if link == packet.RawIP {
			frame = frame[14:]
		}
		var stored [][]byte
		recorder := capture.NewRecorder(func(_ string, data []byte) { stored = append(stored, data) })
		f := detect.Finding{Event: detect.Event{ID: "00000000000000aa", Victim: attacker.Victim.String(), Direction: detect.Inbound, Start: noon.Add(from * time.Second)}}
		for second := range seconds {
			for i := range perSecond {
				at := noon.Add(time.Duration(second*perSecond+i) * time.Second / perSecond)
				h := capture.Header{At: at.UnixNano(), Dst: attacker.Victim.As16(), Tap: fmt.Sprint("tap ", at.UnixMilli()%3500), Link: link, Length: uint32(len(frame))}
				recorder.Add(h, frame)
				h.Dst = netip.MustParseAddr("192.0.2.81").As16()
				recorder.Add(h, []byte("another host's payload"))
			}
			f.Last = noon.Add(time.Duration(min(second+1, to)) * time.Second)
			if second == seconds-1 {
				f.End = f.Last
			}
			if second >= from {
				recorder.Note(f)
			}
		}
		packets := readBack(t, capture.Pcapng([]capture.Capture{testbed.Must(capture.Unmarshal(stored[len(stored)-1]))}))
		if len(packets) != capture.MaxFrames || len(stored) > 8 {
			t.Fatalf("%d frames were stored in %d versions", len(packets), len(stored))
		}
		late, previous := 0, time.Time{}
		for _, p := range packets {
			about := p.Metadata()
			isInOrder := about.Timestamp.After(previous) && !about.Timestamp.Before(f.Start) && !about.Timestamp.After(f.End)
			if !isInOrder || about.Length != length || about.CaptureLength > capture.MaxBytes || p.NetworkLayer().NetworkFlow().Dst().String() != f.Victim {
				t.Fatalf("it has %v", p)
			}
			previous = about.Timestamp
			if about.Timestamp.Sub(noon) > (from+to)/2*time.Second {
				late++
			}
		}
		if late < 200 || late > 300 {
			t.Errorf("%d of its frames are from the second half", late)
		}
	}
}

func FuzzUnmarshal(f *testing.F) {
	f.Add([]byte(`{"taps":["edge"],"frames":[{"at":1,"tap":0,"length":60,"bytes":"AAEC"}]}`))
	f.Add([]byte(`{"taps":[],"frames":[{"at":1,"tap":0,"length":1,"bytes":"AAEC"}]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		c, err := capture.Unmarshal(data)
		if err == nil && len(readBack(t, capture.Pcapng([]capture.Capture{c, c}))) != 2*len(c.Frames) {
			t.Error("frames are missing")
		}
	})
}
