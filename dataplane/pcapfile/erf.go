package pcapfile

import (
	"encoding/binary"
	"fmt"

	"github.com/sketchtap/sketchtap/packet"
)

const erfHeaderLength = 16

// erf is Endace's format: records, with no header before them.
type erf struct{}

type erfHeader []byte

func (h erfHeader) kind() byte   { return h[8] & 0x7F }
func (h erfHeader) length() int  { return int(binary.BigEndian.Uint16(h[10:])) }
func (h erfHeader) wire() uint32 { return uint32(binary.BigEndian.Uint16(h[14:])) }

func (h erfHeader) time() int64 {
	fixedPoint := binary.LittleEndian.Uint64(h)
	return int64(fixedPoint>>32)*1e9 + int64((fixedPoint&0xFFFFFFFF*1e9+1<<31)>>32)
}

// isFrame is false for padding and for notes about the capture.
func (h erfHeader) isFrame() bool { return h.kind() != 48 && h.kind() != 27 }

func (h erfHeader) plausible() bool {
	return h.length() >= erfHeaderLength && (h.kind() >= 1 && h.kind() <= 29 || !h.isFrame())
}

// startsAsERF goes by the first records, because the format has no magic number.
func (in *input) startsAsERF() bool {
	const enough, year, since1995 = 3, 365 * 86400 * 1e9, 25
	var first int64
	for at, frames := 0, 0; frames < enough && at < readSize; at += erfHeader(in.data[at:]).length() {
		if in.need(at+erfHeaderLength) != nil {
			return frames > 1 || frames == 1 && at == len(in.data)
		}
		h := erfHeader(in.data[at:])
		if h.isFrame() {
			if frames++; frames == 1 {
				first = h.time()
			}
		}
		if !h.plausible() || h.isFrame() && (h.wire() == 0 || max(h.time()-first, first-h.time()) > year || frames == 1 && first > year && first < since1995*year) {
			return false
		}
	}
	return true
}

func (erf) fill(r *Reader) error {
	for {
		if err := r.need(erfHeaderLength); err != nil {
			return err
		}
		h := erfHeader(r.in.data)
		if !h.plausible() {
			return fmt.Errorf("an ERF record claims the type %d and %d bytes: the capture is damaged", h.kind(), h.length())
		}
		if err := r.need(h.length()); err != nil {
			return err
		}
		if h = erfHeader(r.in.data); h.isFrame() {
			if !r.admit(h.time(), packet.ERF) {
				return errBurstDone
			}
			r.times[r.burst.Count] = h.time()
			r.burst.Add(h[:h.length()], h.wire())
		}
		r.in.consume(h.length())
	}
}
