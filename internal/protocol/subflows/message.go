// Package subflows carries subflow records over the bus, for collectors to sketch.
//
// A worker opens a stream with whichever collector answers first, sends it batches, and ends each
// epoch with a message that is answered once the windows are stored.
package subflows

import (
	"encoding/binary"
	"errors"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/lss"
	"github.com/sketchtap/sketchtap/report"
)

// The subjects. A stream's own is the second, with the collector's and the stream's ids behind it.
const (
	OpenSubject   = "sketchtap.subflows"
	StreamSubject = OpenSubject + ".>"
)

// batchRecords keeps a batch under 300 kB.
const batchRecords = 16384

// opening is the first request. Its answer is the stream's subject.
type opening struct {
	Agent    string             `json:"agent"`
	Input    string             `json:"input"`
	Replay   bool               `json:"replay"`
	Sketches dataplane.Sketches `json:"sketches"`
	Profile  report.Profile     `json:"profile,omitzero"` // an earlier release does not say
}

// A message of a stream starts with its kind. An answer is empty, or the text of an error.
const (
	batchMessage = 'B' // then records: the hash in 8 bytes, and the value as a varint
	endMessage   = 'E' // then the epoch's start and the Report's id, in 8 bytes each
	refusal      = '!'
)

func appendRecords(b []byte, records []lss.Record) []byte {
	for _, r := range records {
		b = binary.AppendUvarint(binary.LittleEndian.AppendUint64(b, r.Hash), r.Value)
	}
	return b
}

func readRecords(b []byte) (records []lss.Record, err error) {
	for len(b) > 0 {
		value, length := binary.Uvarint(b[min(8, len(b)):])
		if length <= 0 || value >= 1<<32 {
			return nil, errors.New("a batch of subflows is damaged")
		}
		records, b = append(records, lss.Record{Hash: binary.LittleEndian.Uint64(b), Value: value}), b[8+length:]
	}
	return records, nil
}
