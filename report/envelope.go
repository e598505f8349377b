package report

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"sync"

	"github.com/klauspost/compress/zstd"
)

// Version is the format that Marshal writes. Unmarshal reads it and every earlier one.
const Version = 1

// MaxSize bounds an encoded Report, both as it is sent and unpacked.
const MaxSize = 256 << 20

// ErrDamaged is wrapped by every error about bytes that are not a valid Report.
var ErrDamaged = errors.New("damaged Report")

const (
	magic      = "SKTP"
	versionAt  = 4
	lengthAt   = 8
	checksumAt = 12
	bodyAt     = 16
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)

	// The options are constants, so neither constructor can fail.
	compressor = sync.OnceValue(func() *zstd.Encoder {
		encoder, _ := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithEncoderCRC(false),
			zstd.WithWindowSize(1<<20), zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithAllLitEntropyCompression(true))
		return encoder
	})
	decompressor = sync.OnceValue(func() *zstd.Decoder {
		decoder, _ := zstd.NewReader(nil, zstd.WithDecoderMaxMemory(MaxSize), zstd.WithDecodeAllCapLimit(true))
		return decoder
	})
)

func checksum(data []byte) uint32 {
	return crc32.Update(crc32.Checksum(data[:checksumAt], castagnoli), castagnoli, data[bodyAt:])
}

func seal(body []byte) ([]byte, error) {
	if len(body) > MaxSize {
		return nil, fmt.Errorf("a Report of %d bytes is above the limit of %d", len(body), MaxSize)
	}
	data := make([]byte, bodyAt, bodyAt+len(body)*3/4)
	copy(data, magic)
	binary.BigEndian.PutUint32(data[versionAt:], Version)
	binary.BigEndian.PutUint32(data[lengthAt:], uint32(len(body)))
	data = compressor().EncodeAll(body, data)
	binary.BigEndian.PutUint32(data[checksumAt:], checksum(data))
	return data, nil
}

// UnpackedSize is what Unmarshal will unpack data to, at most MaxSize. Its memory is a few times that.
func UnpackedSize(data []byte) int {
	if len(data) < bodyAt {
		return 0
	}
	return int(min(binary.BigEndian.Uint32(data[lengthAt:]), MaxSize))
}

func unseal(data []byte) ([]byte, error) {
	if len(data) < bodyAt || string(data[:versionAt]) != magic {
		return nil, fmt.Errorf("%w: it does not start with %q", ErrDamaged, magic)
	}
	if version := binary.BigEndian.Uint32(data[versionAt:]); version < 1 || version > Version {
		return nil, fmt.Errorf("the Report has format version %d, and this sketchtap reads up to %d", version, Version)
	}
	if binary.BigEndian.Uint32(data[checksumAt:]) != checksum(data) {
		return nil, fmt.Errorf("%w: wrong checksum", ErrDamaged)
	}
	length := int(binary.BigEndian.Uint32(data[lengthAt:]))
	if length > MaxSize {
		return nil, fmt.Errorf("%w: it unpacks to %d bytes, above the limit of %d", ErrDamaged, length, MaxSize)
	}
	body, err := decompressor().DecodeAll(data[bodyAt:], borrowBody(length))
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	if len(body) != length {
		return nil, fmt.Errorf("%w: it unpacks to %d bytes, not the %d it claims", ErrDamaged, len(body), length)
	}
	return body, nil
}
