package backup

import (
	"bufio"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"time"
)

// Magic starts every backup. Frames follow it: a kind, a length, a payload, and a checksum of the whole file so far.
const Magic = "sketchtap backup 1\n"

// The kinds of frame.
const (
	streamFrame = 'S' // a streamHead
	chunkFrame  = 'C' // a piece of that stream's snapshot
	endFrame    = 'E' // a Summary
)

const maxPayload = 1 << 20

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Summary describes a backup.
type Summary struct {
	// Time is when it began. It has every Report that had been acknowledged by then.
	Time    time.Time `json:"time"`
	Streams int       `json:"streams"`
	Bytes   uint64    `json:"bytes"` // of the streams, once restored
}

// streamHead is what JetStream says of a snapshot, and needs to restore it. Fields that we do not know pass through.
type streamHead struct {
	Config map[string]json.RawMessage `json:"config"`
	State  json.RawMessage            `json:"state"`
}

func (h streamHead) name() (name string) {
	_ = json.Unmarshal(h.Config["name"], &name) // else it is empty
	return name
}

type writer struct {
	out      io.Writer
	checksum uint32
}

func newWriter(out io.Writer) (*writer, error) {
	_, err := io.WriteString(out, Magic)
	return &writer{out: out}, err
}

func (w *writer) write(kind byte, payload []byte) error {
	frame := binary.BigEndian.AppendUint32([]byte{kind}, uint32(len(payload)))
	frame = append(frame, payload...)
	w.checksum = crc32.Update(w.checksum, castagnoli, frame)
	_, err := w.out.Write(binary.BigEndian.AppendUint32(frame, w.checksum))
	return err
}

type reader struct {
	in       *bufio.Reader
	offset   int64
	checksum uint32
}

func newReader(in io.Reader) (*reader, error) {
	r := &reader{in: bufio.NewReader(in), offset: int64(len(Magic))}
	start := make([]byte, len(Magic))
	_, err := io.ReadFull(r.in, start)
	if err != nil && !isEnd(err) {
		return nil, err
	}
	if string(start) != Magic {
		return nil, errors.New("it is not a backup that this release of sketchtap can read")
	}
	return r, nil
}

func isEnd(err error) bool { return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) }

func (r *reader) damaged() error {
	return fmt.Errorf("the backup is damaged, at or soon after byte %d", r.offset)
}

func (r *reader) take(count uint32) ([]byte, error) {
	data := make([]byte, count)
	_, err := io.ReadFull(r.in, data)
	if isEnd(err) {
		return nil, fmt.Errorf("the backup is cut short or damaged, at or soon after byte %d", r.offset)
	}
	return data, err
}

func (r *reader) next() (kind byte, payload []byte, err error) {
	head, err := r.take(5)
	if err != nil {
		return 0, nil, err
	}
	length := binary.BigEndian.Uint32(head[1:])
	if length > maxPayload {
		return 0, nil, r.damaged()
	}
	rest, err := r.take(length + 4)
	if err != nil {
		return 0, nil, err
	}
	r.checksum = crc32.Update(r.checksum, castagnoli, head)
	r.checksum = crc32.Update(r.checksum, castagnoli, rest[:length])
	if r.checksum != binary.BigEndian.Uint32(rest[length:]) {
		return 0, nil, r.damaged()
	}
	r.offset += int64(len(head) + len(rest))
	return head[0], rest[:length], nil
}

// visitor is told of each stream of a backup, and then of its chunks.
type visitor interface {
	stream(streamHead) error
	chunk([]byte) error
}

// read passes on only frames whose checksum is right.
func read(in io.Reader, to visitor) (Summary, error) {
	r, err := newReader(in)
	streams := 0
	for err == nil {
		var kind byte
		var payload []byte
		kind, payload, err = r.next()
		switch {
		case err != nil:
		case kind == streamFrame:
			streams++
			err = r.visitStream(payload, to)
		case kind == chunkFrame && streams > 0 && len(payload) > 0:
			err = to.chunk(payload)
		case kind == endFrame:
			return r.end(payload, streams)
		default:
			err = r.damaged()
		}
	}
	return Summary{}, err
}

func (r *reader) visitStream(payload []byte, to visitor) error {
	var head streamHead
	err := json.Unmarshal(payload, &head)
	if err != nil || !ourStream.MatchString(head.name()) {
		return r.damaged()
	}
	return to.stream(head)
}

func (r *reader) end(payload []byte, streams int) (summary Summary, err error) {
	err = json.Unmarshal(payload, &summary)
	more, _ := r.in.Peek(1)
	if err != nil || summary.Streams != streams || len(more) > 0 {
		return Summary{}, r.damaged()
	}
	return summary, nil
}

type ignorer struct{}

func (ignorer) stream(streamHead) error { return nil }
func (ignorer) chunk([]byte) error      { return nil }

// Check reads a whole backup, and says what is wrong with it.
func Check(in io.Reader) (Summary, error) { return read(in, ignorer{}) }
