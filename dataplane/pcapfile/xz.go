package pcapfile

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/ulikunitz/xz"
)

const xzMagic = "\xFD7zXZ\x00"

// openXZ looks at each block's header before the decoder does, which would allocate whatever
// dictionary it claims.
func openXZ(packed *bufio.Reader) (io.ReadCloser, error) {
	vetted, to := io.Pipe()
	go func() {
		w := xzWalk{from: packed, to: bufio.NewWriter(to)}
		for w.err == nil {
			w.stream()
		}
		_ = w.to.Flush() // only a closed reader fails it
		to.CloseWithError(w.err)
	}()
	decoder, err := xz.NewReader(bufio.NewReader(vetted))
	if err != nil {
		return nil, errors.Join(err, vetted.Close())
	}
	return struct {
		io.Reader
		io.Closer
	}{decoder, vetted}, nil
}

// xzWalk copies an xz file, and follows its structure. After an error it reads zeros.
type xzWalk struct {
	from   *bufio.Reader
	to     *bufio.Writer
	passed int
	err    error
}

func (w *xzWalk) peek(length int) []byte {
	data, err := w.from.Peek(length)
	if err != nil || w.err != nil {
		w.pass(length) // what there is, for the decoder to complain of
		return make([]byte, length)
	}
	return data
}

func (w *xzWalk) pass(length int) {
	if w.passed += length; w.err == nil {
		_, w.err = io.CopyN(w.to, w.from, int64(length))
	}
}

// ReadByte implements io.ByteReader.
func (w *xzWalk) ReadByte() (byte, error) {
	next := w.peek(1)[0]
	w.pass(1)
	return next, w.err
}

func (w *xzWalk) stream() {
	const header, footer, checksum = 12, 12, 4
	if w.peek(1)[0] == 0 { // padding between two
		w.pass(4)
		return
	}
	checkLength := 0
	if kind := w.peek(header)[7] & 0xF; kind > 0 {
		checkLength = 4 << ((kind - 1) / 3)
	}
	for w.pass(header); w.peek(1)[0] != 0; w.pass(-w.passed&3 + checkLength) {
		w.block()
	}
	w.pass(1) // the index
	records, _ := binary.ReadUvarint(w)
	for ; records > 0 && w.err == nil; records-- {
		_, _ = binary.ReadUvarint(w) // w has the error
		_, _ = binary.ReadUvarint(w)
	}
	w.pass(-w.passed&3 + checksum + footer)
}

func (w *xzWalk) block() {
	const lzma2 = 0x21
	header := w.peek(4 * (int(w.peek(1)[0]) + 1))
	fields := header[2:]
	for _, hasSize := range []bool{header[1]&0x40 != 0, header[1]&0x80 != 0} {
		if _, length := binary.Uvarint(fields); hasSize {
			fields = fields[max(length, 0):]
		}
	}
	switch {
	case w.err != nil:
	case len(fields) < 3 || fields[0] != lzma2 || header[1]&3 != 0:
		w.err = errors.New("xz: it has a filter other than LZMA2; unpack it first")
	case fields[2] > 40 || (2|int64(fields[2]&1))<<(fields[2]/2+11) > maxWindow:
		w.err = fmt.Errorf("xz: its dictionary is above the limit of %d MiB; unpack it first", maxWindow>>20)
	}
	for w.pass(len(header)); w.peek(1)[0] != 0; { // each chunk
		switch head := w.peek(5); {
		case head[0] < 0x80: // not compressed
			w.pass(3 + int(binary.BigEndian.Uint16(head[1:])) + 1)
		case head[0] < 0xC0:
			w.pass(5 + int(binary.BigEndian.Uint16(head[3:])) + 1)
		default: // with new properties
			w.pass(6 + int(binary.BigEndian.Uint16(head[3:])) + 1)
		}
	}
	w.pass(1)
}
