package pcapfile_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/dataplane/pcapfile"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

type frame struct {
	data  string
	wire  int
	nanos int64
}

func framesAt(seconds ...int64) (frames []frame) {
	for i, second := range seconds {
		frames = append(frames, frame{strings.Repeat(string(rune('a'+i%26)), i%90), 100 + i, second*1e9 + int64(i)})
	}
	return frames
}

// write has another library make both formats.
func write(link layers.LinkType, frames []frame) map[string][]byte {
	var classic, next bytes.Buffer
	first, second := pcapgo.NewWriterNanos(&classic), testbed.Must(pcapgo.NewNgWriter(&next, link))
	testbed.Check(first.WriteFileHeader(65535, link))
	for _, f := range frames {
		info := gopacket.CaptureInfo{Timestamp: time.Unix(0, f.nanos), CaptureLength: len(f.data), Length: max(f.wire, len(f.data))}
		testbed.Check(errors.Join(first.WritePacket(info, []byte(f.data)), second.WritePacket(info, []byte(f.data))))
	}
	testbed.Check(second.Flush())
	return map[string][]byte{"pcap": classic.Bytes(), "pcapng": next.Bytes()}
}

func save(t *testing.T, data []byte) string {
	path := filepath.Join(t.TempDir(), "capture")
	testbed.Check(os.WriteFile(path, data, 0o600))
	return path
}

func readAll(r *pcapfile.Reader, split time.Duration) (frames []frame, err error) {
	defer r.Close()
	for r.Split(split); ; {
		burst, err := r.Receive()
		if errors.Is(err, io.EOF) {
			return frames, nil
		} else if err != nil {
			return frames, err
		}
		for i := range burst.Count {
			frames = append(frames, frame{string(burst.Frame(i)), int(burst.Wire[i]), r.Time().Truncate(split).UnixNano()})
		}
	}
}

func TestFramesAndTimesComeBack(t *testing.T) {
	frames := framesAt(slices.Repeat([]int64{0, 0, 1_700_000_000, 5, 4_000_000_000}, 3000)...)
	frames[7] = frame{strings.Repeat("x", 400_000), 400_000, 7} // larger than a stream's buffer
	for format, data := range write(layers.LinkTypeEthernet, frames) {
		for how, r := range map[string]*pcapfile.Reader{
			"mapped":  testbed.Must(pcapfile.Open(save(t, data))),
			"dribble": testbed.Must(pcapfile.NewReader(iotest.HalfReader(bytes.NewReader(data)))),
		} {
			if got, err := readAll(r, 1); err != nil || !reflect.DeepEqual(got, frames) || len(r.Warnings()) != 0 {
				t.Errorf("%s, %s: %d frames, %v, %v", format, how, len(got), err, r.Warnings())
			}
		}
	}
}

func TestAFileCutAnywhereGivesItsWholeFrames(t *testing.T) {
	frames := framesAt(1, 2, 3, 4, 5, 6)
	for format, data := range write(layers.LinkTypeEthernet, frames) {
		unwarned := 0
		for length := 24; length < len(data); length++ {
			r := testbed.Must(pcapfile.NewReader(bytes.NewReader(data[:length])))
			got, err := readAll(r, 1)
			if err != nil || len(got) == len(frames) || !slices.Equal(got, frames[:len(got)]) {
				t.Fatalf("%s cut to %d bytes: %v, %v", format, length, got, err)
			}
			unwarned += 1 - len(r.Warnings())
		}
		if unwarned > len(frames)+1 { // only a cut between two records cannot be noticed
			t.Errorf("%s: %d cuts gave no warning", format, unwarned)
		}
	}
}

func TestUnknownLinksAreNamed(t *testing.T) {
	const want = "link type 189 (USB)"
	for format, data := range write(189, framesAt(1)) {
		r, err := pcapfile.NewReader(bytes.NewReader(data))
		if err == nil {
			_, err = readAll(r, 1)
		}
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v", format, err)
		}
	}

	var mixed bytes.Buffer
	w := testbed.Must(pcapgo.NewNgWriter(&mixed, layers.LinkTypeEthernet))
	radio := testbed.Must(w.AddInterface(pcapgo.NgInterface{LinkType: 189}))
	testbed.Check(errors.Join(w.WritePacket(gopacket.CaptureInfo{InterfaceIndex: radio}, nil), w.Flush()))
	r := testbed.Must(pcapfile.NewReader(&mixed))
	if burst, err := r.Receive(); err != nil || burst.Link != packet.OtherLink || !strings.Contains(r.Warnings()[0], want) {
		t.Errorf("beside a known link: %v, %v", err, r.Warnings())
	}
}

func replay(r *pcapfile.Reader, emit func(*report.Report)) error {
	defer r.Close()
	worker := testbed.Must(dataplane.NewWorker(dataplane.DefaultOptions()))
	return worker.Replay(context.Background(), r, func(r *report.Report) error { emit(r); return nil })
}

func TestOddTimesFallIntoFewEpochs(t *testing.T) {
	const later = 1_700_000_000
	data := write(layers.LinkTypeEthernet, framesAt(0, 0, later, later+10, later+9, later+11, 500, later+12))["pcap"]
	var got [][2]int64
	err := replay(testbed.Must(pcapfile.NewReader(bytes.NewReader(data))), func(r *report.Report) {
		got = append(got, [2]int64{r.Start.Unix(), int64(r.Totals().Frames)})
	})
	if want := [][2]int64{{0, 2}, {later, 1}, {later + 10, 3}, {500, 1}, {later + 10, 1}}; err != nil || !slices.Equal(got, want) {
		t.Errorf("got %v and %v, want %v", got, err, want)
	}
}

func TestAFileThatShrinksIsAnErrorAndNoCrash(t *testing.T) {
	path := save(t, write(layers.LinkTypeEthernet, framesAt(make([]int64, 1000)...))["pcap"])
	r := testbed.Must(pcapfile.Open(path))
	testbed.Check(os.Truncate(path, 0))
	if err := replay(r, func(*report.Report) {}); !errors.Is(err, dataplane.ErrVanished) {
		t.Errorf("got %v", err)
	}
}

func FuzzCapture(f *testing.F) {
	for _, data := range write(layers.LinkTypeEthernet, framesAt(1, 2, 30)) {
		f.Add(data)
		for _, packer := range packers {
			f.Add(pack(f, packer, data))
		}
	}
	f.Add(erfOf(framesAt(1, 2, 3, 4)))
	f.Fuzz(func(t *testing.T, data []byte) {
		whole, err := pcapfile.NewReader(bytes.NewReader(data))
		if err != nil {
			return
		}
		want, _ := readAll(whole, time.Second)
		if compressed := slices.Contains([]byte("\x1F\x28\x50\xFDB\x04\x02"), data[0]); compressed {
			return
		}
		if got, _ := readAll(testbed.Must(pcapfile.NewReader(iotest.OneByteReader(bytes.NewReader(data)))), time.Second); !slices.Equal(got, want) {
			t.Errorf("read bytewise it has %d frames, and otherwise %d", len(got), len(want))
		}
	})
}
