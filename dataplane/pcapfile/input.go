package pcapfile

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

const (
	// A stream is read in pieces that stay in the L2 cache.
	readSize = 256 << 10
	// A mapping gives back its pages in steps, so that the resident size stays flat.
	releaseSize  = 8 << 20
	populateSize = 2 << 20
)

// input is a window on a capture's bytes: all of a mapped file, or part of a stream.
type input struct {
	name   string
	data   []byte // what is available and not yet consumed
	offset int64  // of data, in the unpacked capture
	frames int64  // before it

	mapping             []byte
	released, populated int

	stream      io.Reader
	packed      bool
	unpacksFile bool // until that goes on ahead
	buffer      []byte
	pipe        *io.PipeWriter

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
	if packingOf(mapping) != nil {
		return errors.Join(unix.Munmap(mapping), in.startStream(file))
	}
	_ = unix.Madvise(mapping, unix.MADV_SEQUENTIAL) // only a hint
	in.mapping, in.data = mapping, mapping
	in.closers = append(in.closers, func() error { return unix.Munmap(mapping) })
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
		if err := in.checkForBomb(); err != nil {
			return err
		}
		if in.unpacksFile && in.offset > 0 { // not for a file that is only being looked at
			ahead := startUnpacking(in.stream)
			in.stream, in.unpacksFile, in.closers = ahead, false, append(in.closers, ahead.close)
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

// slide maps the pages of a mapping that will soon be read, and drops those that were read some time ago.
func (in *input) slide() {
	if in.populated < min(len(in.mapping), int(in.offset)+populateSize/4) {
		end := min(len(in.mapping), in.populated+populateSize)
		populate(in.mapping[in.populated:end])
		in.populated = end
	}
	if in.mapping == nil || int(in.offset) < in.released+releaseSize+populateSize {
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
