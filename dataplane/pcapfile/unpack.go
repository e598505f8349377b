package pcapfile

import (
	"bufio"
	"compress/bzip2"
	"fmt"
	"io"
	"strings"
	"sync/atomic"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"
)

// maxWindow is the most that the zstd tool uses without being told to, and twice that of xz -9.
const maxWindow = 128 << 20

// packing is a kind of compression.
type packing struct {
	name   string
	magics []string
	open   func(*bufio.Reader) (io.ReadCloser, error)
}

const longestMagic = 6

var packings = []packing{
	{"gzip", []string{"\x1F\x8B\x08"}, func(r *bufio.Reader) (io.ReadCloser, error) { return gzip.NewReader(r) }},
	// pzstd starts with a frame that decoders skip.
	{"zstd", []string{"\x28\xB5\x2F\xFD", "\x50\x2A\x4D\x18"}, func(r *bufio.Reader) (io.ReadCloser, error) {
		decoder, err := zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow))
		if err != nil {
			return nil, err
		}
		return decoder.IOReadCloser(), nil
	}},
	{"xz", []string{xzMagic}, openXZ},
	{"bzip2", []string{"BZh"}, func(r *bufio.Reader) (io.ReadCloser, error) { return io.NopCloser(bzip2.NewReader(r)), nil }},
	{"lz4", []string{"\x04\x22\x4D\x18", "\x02\x21\x4C\x18"}, func(r *bufio.Reader) (io.ReadCloser, error) { return io.NopCloser(lz4.NewReader(r)), nil }},
}

// packingOf returns nil for a capture that is not compressed.
func packingOf(start []byte) *packing {
	for i, p := range packings {
		for _, magic := range p.magics {
			if strings.HasPrefix(string(start[:min(len(start), longestMagic)]), magic) {
				return &packings[i]
			}
		}
	}
	return nil
}

type countingReader struct {
	io.Reader
	count *atomic.Int64
}

func (c countingReader) Read(b []byte) (int, error) {
	n, err := c.Reader.Read(b)
	c.count.Add(int64(n))
	return n, err
}

func (in *input) startStream(raw io.Reader) error {
	buffered := bufio.NewReaderSize(countingReader{raw, &in.done}, 16<<10)
	start, _ := buffered.Peek(longestMagic) // the next read meets the same error
	packing := packingOf(start)
	if in.stream, in.packed = buffered, packing != nil; !in.packed {
		return nil
	}
	unpacked, err := packing.open(buffered)
	if err != nil {
		return fmt.Errorf("%s: %w", packing.name, err)
	}
	in.stream, in.closers = unpacked, append(in.closers, func() error { _ = unpacked.Close(); return nil }) // reading has told its errors
	in.unpacksFile = in.size > readSize                                                                     // a pipe's frames must not wait for a piece to fill
	return nil
}

// checkForBomb refuses a file that unpacks further than traffic can, whose times alone take some bits a frame.
func (in *input) checkForBomb() error {
	const harmless, mostBytes, mostFrames = 32 << 20, 10_000, 16
	if read := in.done.Load(); in.packed && in.offset > harmless && (in.offset > mostBytes*read || in.frames > mostFrames*read) {
		return fmt.Errorf("%d bytes have unpacked to %d, as a compression bomb's do; if it is a capture, unpack it first", read, in.offset)
	}
	return nil
}
