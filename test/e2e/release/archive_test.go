package release_test

import (
	"archive/tar"
	"bytes"
	"encoding/json"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/klauspost/compress/zstd"

	"github.com/sketchtap/sketchtap/test/testbed"
)

// stored is what a release wrote to disk, unpacked from testdata/stored-COMMIT.tar.zst.
type stored struct {
	data, spool string // a collector's --data and an agent's --spool
	answers     string // a file with the record below
}

func storedIn(folder string) stored {
	return stored{filepath.Join(folder, "data"), filepath.Join(folder, "spool"), filepath.Join(folder, "answers.json")}
}

// record is what the release answered from that data. It has the truth too, so the traffic generator is free to change.
type record struct {
	Figures []figure
	// Documents are whole answers that need no estimator, by question.
	Documents map[string]json.RawMessage
	// Spooled are the figures once the spool has been delivered.
	Spooled []figure
}

func (r release) archive() string { return filepath.Join("testdata", "stored-"+r.commit+".tar.zst") }

// unpack returns a copy that lasts as long as the test.
func (r release) unpack(t *testing.T) stored {
	folder := t.TempDir()
	unpacker := testbed.Must(zstd.NewReader(bytes.NewReader(testbed.Must(os.ReadFile(r.archive())))))
	defer unpacker.Close()
	archive := tar.NewReader(unpacker)
	for {
		header, err := archive.Next()
		if err == io.EOF {
			return storedIn(folder)
		}
		testbed.Check(err)
		path := filepath.Join(folder, header.Name)
		if header.Typeflag == tar.TypeDir {
			testbed.Check(os.MkdirAll(path, 0o700))
		} else {
			testbed.Check(os.WriteFile(path, testbed.Must(io.ReadAll(archive)), 0o600))
		}
	}
}

// pack never overwrites. Its long window finds the Reports that were sent twice, and rollups that are alike.
func (r release) pack(folder string) {
	file := testbed.Must(os.OpenFile(r.archive(), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644))
	packer := testbed.Must(zstd.NewWriter(file, zstd.WithEncoderLevel(zstd.SpeedBestCompression), zstd.WithWindowSize(8<<20)))
	archive := tar.NewWriter(packer)
	testbed.Check(archive.AddFS(os.DirFS(folder)))
	testbed.Check(archive.Close())
	testbed.Check(packer.Close())
	testbed.Check(file.Close())
}
