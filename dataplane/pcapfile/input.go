package pcapfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync/atomic"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"golang.org/x/sys/unix"
)

const (
	// A stream is read in pieces that stay in the L2 cache.
	readSize = 256 << 10
	// A mapping gives back its pages in steps, so that the resident size stays flat.
	releaseSize = 8 << 20
	// The largest window that the zstd tool uses without being told to.
	maxZstdWindow = 128 << 20
)

var (
	gzipMagic = []byte{0x1F, 0x8B}
	zstdMagic = []byte{0x28, 0xB5, 0x2F, 0xFD}
	// pzstd starts with a frame that decoders skip.
	zstdSkippableMagic = []byte{0x50, 0x2A, 0x4D, 0x18}
)

// input is a window on a capture's bytes: all of a mapped file, or part of a stream.
type input struct {
	name   string
	data   []byte // what is available and not yet consumed
	offset int64  // of data, in the unpacked capture

	mapping  []byte
	released int

	stream io.Reader
	buffer []byte
	pipe   *io.PipeWriter

	size    int64
	done    atomic.Int64
	closers []func() error
}

func openInput(path string) (*input, error) {
	in, file := &input{name: "standard input"}, os.Stdin
	if path != "-" {
		var err error
		if file, err = os.Open(path); err != nil {
			return nil, err
		}
		in.name, in.closers = path, append(in.closers, file.Close)
	}
	if err := in.start(file); err != nil {
		_ = in.close()
		return nil, fmt.Errorf("%s: %w", in.name, err)
	}
	return in, nil
}

func (in *input) start(file *os.File) error {
	info, err := file.Stat()
	switch {
	case err != nil:
		return err
	case info.IsDir():
		return fmt.Errorf("%w: it is a directory", ErrNotCapture)
	case !info.Mode().IsRegular():
		// A read from a pipe cannot be interrupted; one from io.Pipe can.
		reader, writer := io.Pipe()
		in.pipe, in.closers = writer, append(in.closers, reader.Close)
		go func() {
			_, err := io.Copy(writer, file)
			writer.CloseWithError(err)
		}()
		return in.startStream(reader)
	}

	in.size = info.Size()
	mapping, err := unix.Mmap(int(file.Fd()), 0, int(in.size), unix.PROT_READ, unix.MAP_SHARED)
	if err != nil { // an empty file, or a file system that cannot map
		return in.startStream(file)
	}
	if compressed(mapping) {
		return errors.Join(unix.Munmap(mapping), in.startStream(file))
	}
	_ = unix.Madvise(mapping, unix.MADV_SEQUENTIAL) // only a hint
	in.mapping, in.data = mapping, mapping
	in.closers = append(in.closers, func() error { return unix.Munmap(mapping) })
	return nil
}

func compressed(start []byte) bool {
	return bytes.HasPrefix(start, gzipMagic) || bytes.HasPrefix(start, zstdMagic) || bytes.HasPrefix(start, zstdSkippableMagic)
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
	buffered := bufio.NewReaderSize(countingReader{raw, &in.done}, 64<<10)
	start, _ := buffered.Peek(len(zstdMagic)) // the next read meets the same error
	switch {
	case !compressed(start):
		in.stream = buffered
	case bytes.HasPrefix(start, gzipMagic):
		unpacked, err := gzip.NewReader(buffered)
		if err != nil {
			return fmt.Errorf("gzip: %w", err)
		}
		in.stream = unpacked
	default:
		unpacked, err := zstd.NewReader(buffered, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxZstdWindow))
		if err != nil {
			return fmt.Errorf("zstd: %w", err)
		}
		in.stream, in.closers = unpacked, append(in.closers, unpacked.IOReadCloser().Close)
	}
	return nil
}

// need makes data at least length bytes long, which may move it. It returns io.EOF if no byte
// is left, and io.ErrUnexpectedEOF if too few are.
func (in *input) need(length int) error {
	var err error
	switch {
	case len(in.data) >= length:
		return nil
	case in.stream == nil:
		err = io.EOF
	default:
		if size := max(length, readSize); len(in.buffer) < size {
			in.buffer = make([]byte, size)
		}
		kept := copy(in.buffer, in.data)
		var n int
		n, err = io.ReadAtLeast(in.stream, in.buffer[kept:], length-kept)
		in.data = in.buffer[:kept+n]
	}
	if errors.Is(err, io.EOF) && len(in.data) > 0 {
		return io.ErrUnexpectedEOF
	}
	return err
}

func (in *input) consume(length int) {
	in.data = in.data[length:]
	in.offset += int64(length)
}

// release drops the pages of a mapping that have been consumed.
func (in *input) release() {
	if in.mapping == nil || int(in.offset) < in.released+releaseSize {
		return
	}
	_ = unix.Madvise(in.mapping[in.released:in.released+releaseSize], unix.MADV_DONTNEED) // only a hint
	in.released += releaseSize
	in.done.Store(in.offset)
}

func (in *input) close() (err error) {
	for _, closer := range slices.Backward(in.closers) {
		err = errors.Join(err, closer())
	}
	in.closers, in.data, in.mapping = nil, nil, nil
	return err
}
