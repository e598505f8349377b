package record

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync"

	"github.com/klauspost/compress/huff0"
	"github.com/klauspost/compress/zstd"
)

// pageRows is the most rows of a page. Decoded, it fits a core's second-level cache.
const pageRows = 2048

// ErrDamaged is wrapped by every error for bytes that are no block.
var ErrDamaged = errors.New("damaged records")

// A plane is one byte of one column, for every row of a page. Most planes are constant or have few
// values, so each is compressed on its own. The padding keeps a row's bytes in different sets of the cache.
type plane [pageRows + 64]byte

// How a plane is stored.
const (
	constantPlane = iota
	rawPlane
	huffmanPlane
	zstdPlane
)

// maxUnpacked bounds what one zstd frame may claim.
const maxUnpacked = 256 << 20

// The options are valid.
var (
	packer = sync.OnceValue(func() *zstd.Encoder {
		e, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderCRC(false), zstd.WithWindowSize(1<<17), zstd.WithAllLitEntropyCompression(true))
		return e
	})
	unpacker = sync.OnceValue(func() *zstd.Decoder {
		d, _ := zstd.NewReader(nil, zstd.WithDecoderConcurrency(0), zstd.WithDecodeAllCapLimit(true))
		return d
	})
)

// sheet is a page being written or read.
type sheet struct {
	rows    int
	planes  [recordPlanes]plane
	long    []byte // the IPv6 addresses
	picked  []uint16
	records [pageRows]Record
	huffman huff0.Scratch
	// filled is how many of a plane's rows are known to be like its first, so that a constant is not written again.
	filled [recordPlanes]int
}

var sheets = sync.Pool{New: func() any { return new(sheet) }}

func borrowSheet() *sheet {
	s, _ := sheets.Get().(*sheet)
	return s
}

func (s *sheet) put16(at, row int, value uint16) {
	s.planes[at][row], s.planes[at+1][row] = byte(value), byte(value>>8)
}

func (s *sheet) put32(at, row int, value uint32) {
	s.put16(at, row, uint16(value))
	s.put16(at+2, row, uint16(value>>16))
}

func (s *sheet) put64(at, row int, value uint64) {
	s.put32(at, row, uint32(value))
	s.put32(at+4, row, uint32(value>>32))
}

func (s *sheet) get16(at, row int) uint16 {
	return uint16(s.planes[at][row]) | uint16(s.planes[at+1][row])<<8
}

func (s *sheet) get32(at, row int) uint32 {
	return uint32(s.planes[at][row]) | uint32(s.planes[at+1][row])<<8 | uint32(s.planes[at+2][row])<<16 | uint32(s.planes[at+3][row])<<24
}

// appendPlanes writes the number of rows, and the first so many planes.
func (s *sheet) appendPlanes(out []byte, planes int) []byte {
	clear(s.filled[:])
	out = binary.LittleEndian.AppendUint16(out, uint16(s.rows))
	for i := range planes {
		method, data := s.pack(s.planes[i][:s.rows])
		out = append(out, method)
		if method == huffmanPlane || method == zstdPlane {
			out = binary.LittleEndian.AppendUint16(out, uint16(len(data)))
		}
		out = append(out, data...)
	}
	return out
}

// pack leaves zstd, which is the slowest to read, to planes that are mostly runs.
func (s *sheet) pack(values []byte) (method byte, data []byte) {
	changes := 0
	for i := 1; i < len(values); i++ {
		if values[i] != values[i-1] {
			changes++
		}
	}
	switch {
	case changes == 0:
		return constantPlane, values[:1]
	case changes < len(values)/8:
		method, data = zstdPlane, packer().EncodeAll(values, nil)
	default:
		s.huffman.Reuse = huff0.ReusePolicyNone
		method = huffmanPlane
		data, _, _ = huff0.Compress4X(values, &s.huffman) // nil for what it cannot shorten
	}
	if len(data) == 0 || len(data) > len(values)*9/10 {
		return rawPlane, values
	}
	return method, data
}

// readPlanes is the inverse of appendPlanes.
func (s *sheet) readPlanes(data []byte, planes int) (rest []byte, err error) {
	if len(data) < 2 {
		return nil, errShort
	}
	s.rows, data = int(binary.LittleEndian.Uint16(data)), data[2:]
	if s.rows == 0 || s.rows > pageRows {
		return nil, fmt.Errorf("%w: a page has %d rows", ErrDamaged, s.rows)
	}
	return s.readMorePlanes(data, 0, planes)
}

func (s *sheet) readMorePlanes(data []byte, from, to int) (rest []byte, err error) {
	for i := from; i < to; i++ {
		data, err = s.readPlane(i, data)
		if err != nil {
			return nil, err
		}
	}
	return data, nil
}

var errShort = fmt.Errorf("%w: a page is cut short", ErrDamaged)

func (s *sheet) readPlane(i int, data []byte) (rest []byte, err error) {
	values := s.planes[i][:s.rows:s.rows]
	if len(data) < 2 {
		return nil, errShort
	}
	method, data := data[0], data[1:]
	size := len(values)
	switch {
	case method == constantPlane:
		size = 1
	case method == rawPlane:
	case len(data) < 2:
		return nil, errShort
	default:
		size, data = int(binary.LittleEndian.Uint16(data)), data[2:]
	}
	if len(data) < size {
		return nil, errShort
	}
	if method == constantPlane {
		s.fill(i, data[0])
		return data[size:], nil
	}
	s.filled[i] = 0
	unpacked, err := s.unpack(method, values, data[:size])
	if err != nil || len(unpacked) != len(values) {
		return nil, errors.Join(fmt.Errorf("%w: a column cannot be unpacked", ErrDamaged), err)
	}
	return data[size:], nil
}

func (s *sheet) fill(i int, value byte) {
	values := s.planes[i][:s.rows]
	if s.filled[i] == 0 || values[0] != value {
		values[0] = value
		s.filled[i] = 1
	}
	for s.filled[i] < s.rows {
		s.filled[i] += copy(values[s.filled[i]:], values[:s.filled[i]])
	}
}

func (s *sheet) unpack(method byte, values, data []byte) ([]byte, error) {
	switch method {
	case rawPlane:
		return values[:copy(values, data)], nil
	case huffmanPlane:
		table, data, err := huff0.ReadTable(data, &s.huffman)
		if err != nil {
			return nil, err
		}
		return table.Decoder().Decompress4X(values[:0], data)
	case zstdPlane:
		return unpacker().DecodeAll(data, values[:0])
	}
	return nil, nil
}
