package dataplane_test

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/klauspost/compress/gzip"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/dataplane/pcapfile"
	"github.com/sketchtap/sketchtap/internal/base/simd"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// rotated is a folder of four captures that follow one another, of which the third is compressed.
func rotated(t *testing.T) string {
	folder, traffic := t.TempDir(), synth.Defaults()
	traffic.Packets, traffic.VLAN, traffic.Flood, traffic.Duration = 20_000, 0.3, 0.1, traffic.Duration/4
	for _, name := range []string{"1", "2", "3.gz", "4"} {
		var capture, packed bytes.Buffer
		testbed.Check(traffic.Write([]io.Writer{&capture}, 128))
		if filepath.Ext(name) != "" {
			w := testbed.Must(gzip.NewWriterLevel(&packed, gzip.BestSpeed))
			testbed.Must(w.Write(capture.Bytes()))
			testbed.Check(w.Close())
			capture = packed
		}
		testbed.Check(os.WriteFile(filepath.Join(folder, name), capture.Bytes(), 0o600))
		traffic.Start, traffic.Seed = traffic.Start.Add(traffic.Duration), traffic.Seed+1
	}
	return folder
}

func replay(t *testing.T, path, vector string, ahead bool, emit func(*report.Report) error) error {
	options, file := dataplane.DefaultOptions(), testbed.Must(pcapfile.OpenSequence(path))
	defer file.Close()
	options.Vector, options.ReadAhead, options.Rate, options.Profile.Slots = vector, ahead, 50, 1024
	return testbed.Must(dataplane.NewWorker(options)).Replay(t.Context(), file, emit)
}

func TestEveryPathOnOneCoreOrTwoGivesTheSameBytes(t *testing.T) {
	paths := []string{rotated(t)}
	t.Run("public captures", func(t *testing.T) { // without them, only this part skips
		for _, capture := range testbed.Captures(t, "traffic/") {
			if capture.Frames > 1000 {
				paths = append(paths, capture.Path)
			}
		}
	})
	for _, path := range paths {
		var want [][]byte
		for _, level := range simd.Supported() {
			for _, ahead := range []bool{false, true} {
				var got [][]byte
				testbed.Check(replay(t, path, level.String(), ahead, func(r *report.Report) error {
					got = append(got, testbed.Must(r.Marshal()))
					return nil
				}))
				if want == nil {
					want = got
				}
				if len(got) == 0 || !slices.EqualFunc(got, want, bytes.Equal) {
					t.Errorf("%s on %v, reading ahead %v, gives other Reports", path, level, ahead)
				}
			}
		}
	}
}

func TestReadingAheadStopsAtAnErrorOrAVanishedFile(t *testing.T) {
	folder, refused := rotated(t), errors.New("refused")
	if err := replay(t, folder, "", true, func(*report.Report) error { return refused }); !errors.Is(err, refused) {
		t.Errorf("got %v", err)
	}
	first := filepath.Join(folder, "1")
	if err := replay(t, first, "", true, func(*report.Report) error { return os.Truncate(first, 0) }); !errors.Is(err, dataplane.ErrVanished) {
		t.Errorf("got %v", err)
	}
}
