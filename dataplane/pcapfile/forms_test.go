package pcapfile_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"github.com/sketchtap/sketchtap/dataplane/pcapfile"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

var packers = []string{"gzip", "zstd", "xz", "xz -C sha256 --block-size=4k -T2", "xz -C none", "bzip2", "lz4", "lz4 -l"}

func pack(t testing.TB, packer string, data []byte) []byte {
	words := strings.Fields(packer + " -c")
	testbed.Need(t, words[0])
	command := exec.CommandContext(t.Context(), words[0], words[1:]...)
	command.Stdin = bytes.NewReader(data)
	return testbed.Must(command.Output())
}

func read(path string) ([]frame, error) {
	r, err := pcapfile.Open(path)
	if err != nil {
		return nil, err
	}
	return readAll(r, 1)
}

func TestEachToolsFilesUnpackAlsoWhenJoined(t *testing.T) {
	frames := framesAt(slices.Repeat([]int64{5, 6}, 3000)...)
	data := write(layers.LinkTypeEthernet, frames)["pcap"]
	for _, packer := range packers {
		joined := slices.Concat(pack(t, packer, data[:9999]), pack(t, packer, data[9999:]))
		if got, err := read(save(t, joined)); err != nil || !slices.Equal(got, frames) {
			t.Errorf("%s: %d frames, %v", packer, len(got), err)
		}
		r := testbed.Must(pcapfile.Open(save(t, joined[:len(joined)-500])))
		if got, err := readAll(r, 1); len(got) == len(frames) || err == nil && len(r.Warnings()) == 0 {
			t.Errorf("%s, cut off: %d frames, and no complaint", packer, len(got))
		}
	}
}

func TestAHugeDictionaryIsRefusedInAnyBlock(t *testing.T) {
	data := write(layers.LinkTypeEthernet, framesAt(1, 2, 3))["pcap"]
	greedy := pack(t, "xz -T1", data[30:])
	header := greedy[12:][:4*greedy[12]]
	header[bytes.Index(header, []byte{0x21, 1})+2] = 39 // 3 GiB
	binary.LittleEndian.PutUint32(greedy[12+len(header):], crc32.ChecksumIEEE(header))
	if _, err := read(save(t, slices.Concat(pack(t, "xz", data[:30]), greedy))); err == nil || !strings.Contains(err.Error(), "dictionary") {
		t.Errorf("got %v", err)
	}
}

func erfOf(frames []frame) (data []byte) {
	for _, f := range frames {
		data = binary.LittleEndian.AppendUint64(data, uint64(f.nanos/1e9)<<32|uint64(f.nanos%1e9)<<32/1e9)
		data = binary.BigEndian.AppendUint16(append(data, 2, 4), uint16(18+len(f.data)))
		data = append(binary.BigEndian.AppendUint16(append(data, 0, 0), uint16(f.wire)), "\x00\x00"+f.data...)
	}
	return data
}

func TestERFIsKnownByItsRecords(t *testing.T) {
	for _, count := range []int{1, 2, 500} {
		frames := framesAt(slices.Repeat([]int64{1_700_000_000}, count+10)...)[10:]
		got, err := read(save(t, pack(t, "gzip", erfOf(frames))))
		if err != nil || !slices.EqualFunc(got, frames, func(a, b frame) bool { return a.data[18:] == b.data && a.wire == b.wire && a.nanos == b.nanos }) {
			t.Errorf("of %d frames: %d, %v", count, len(got), err)
		}
	}
	if _, err := read(save(t, []byte(strings.Repeat("a text \t\n of some length ", 4000)))); !errors.Is(err, pcapfile.ErrNotCapture) {
		t.Errorf("a text gives %v", err)
	}
}

func TestPcapngIsCheckedAndMayStartWithAnUnknownLink(t *testing.T) {
	const usb = 189
	known := write(layers.LinkTypeEthernet, framesAt(1, 2))["pcapng"]
	if got, err := read(save(t, slices.Concat(write(usb, framesAt(1))["pcapng"], known))); len(got) != 3 || err != nil {
		t.Errorf("behind an unknown link: %d frames, %v", len(got), err)
	}
	for at, want := range map[int]string{12: "version 9", len(known) - 4: "ends with 9"} {
		damaged := slices.Clone(known)
		damaged[at] = 9
		if _, err := read(save(t, damaged)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestAFolderIsReadInTheOrderOfItsNumbers(t *testing.T) {
	folder := t.TempDir()
	capture := func(second int64) []byte { return write(layers.LinkTypeEthernet, framesAt(second))["pcap"] }
	testbed.Check(os.Mkdir(filepath.Join(folder, "later"), 0o700))
	for name, data := range map[string][]byte{"cap10": capture(2), "cap9": capture(1), "later/cap": capture(3), "cap11": nil, "notes": []byte("hello"), ".hidden": capture(9)} {
		testbed.Check(os.WriteFile(filepath.Join(folder, name), data, 0o600))
	}
	files := testbed.Must(pcapfile.OpenSequence(folder))
	files.Rest()
	var got []time.Time
	for _, err := files.Receive(); err == nil; _, err = files.Receive() {
		got = append(got, files.Time())
	}
	if !slices.Equal(got, []time.Time{time.Unix(1, 0), time.Unix(2, 0), time.Unix(3, 0)}) || len(files.Warnings()) != 2 {
		t.Errorf("got %v and %q", got, files.Warnings())
	}
}

func TestInterleavedClocksDoNotCostAReportAtEachJump(t *testing.T) {
	var seconds []int64
	for i := range int64(9000) {
		seconds = append(seconds, 1_000_000*(i%3)+i/300)
	}
	reports, frames := 0, map[int64]uint64{}
	err := replay(testbed.Must(pcapfile.Open(save(t, write(layers.LinkTypeEthernet, framesAt(seconds...))["pcap"]))), func(r *report.Report) {
		reports++
		frames[r.Start.Unix()] += r.Totals().Frames
	})
	for _, count := range frames {
		if err != nil || count != 1000 || len(frames) != 9 || reports > 18 {
			t.Fatalf("%d Reports with %v: %v", reports, frames, err)
		}
	}
}
