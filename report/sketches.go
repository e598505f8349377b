package report

import (
	"encoding"
	"errors"
	"slices"

	"github.com/sketchtap/sketchtap/countmin"
	"github.com/sketchtap/sketchtap/internal/base/wire"
	"github.com/sketchtap/sketchtap/kmv"
	"github.com/sketchtap/sketchtap/lss"
)

// maxWindowMemory bounds the windows of a Report. A merge leaves out any beyond it, which shows
// in their totals.
const maxWindowMemory = 512 << 20

// Sketches are the optional ones. Each may cover only part of a Report's traffic, as when not
// every agent runs it.
type Sketches struct {
	CountMin   *countmin.Summary // of packets; nil if absent
	KMV        *kmv.Summary      // of flows; nil if absent
	KMVPackets uint64            // that KMV has seen
	Windows    []Window          // these cannot be merged, only listed
}

// Window is an LSS or Jellyfish sketch.
type Window struct {
	*lss.Window
	Bytes bool // it counts bytes rather than packets
}

// Footprint is the window's memory.
func (w Window) Footprint() int {
	buckets, tables := w.Memory()
	return buckets + tables
}

func (s Sketches) plus(other Sketches) Sketches {
	s.CountMin, s.KMV = combine(s.CountMin, other.CountMin, countmin.Sum), combine(s.KMV, other.KMV, kmv.Union)
	s.KMVPackets += other.KMVPackets
	s.Windows = slices.Concat(s.Windows, other.Windows)
	memory := 0
	s.Windows = slices.DeleteFunc(s.Windows, func(w Window) bool {
		memory += w.Footprint()
		return memory > maxWindowMemory
	})
	return s
}

func combine[T any](a, b *T, both func(a, b *T) *T) *T {
	switch {
	case a == nil:
		return b
	case b == nil:
		return a
	}
	return both(a, b)
}

const (
	windowBodyField = 1 + iota
	windowBytesField
)

func (s Sketches) writeTo(w *wire.Writer) (err error) {
	put := func(w *wire.Writer, field wire.Number, value encoding.BinaryMarshaler) {
		data, marshalErr := value.MarshalBinary()
		w.Bytes(field, data)
		err = errors.Join(err, marshalErr)
	}
	if s.CountMin != nil {
		put(w, countMinField, s.CountMin)
	}
	if s.KMV != nil {
		put(w, kmvField, s.KMV)
	}
	w.Uint(kmvPacketsField, s.KMVPackets)
	for _, window := range s.Windows {
		w.Message(windowField, func(w *wire.Writer) {
			put(w, windowBodyField, window)
			w.Bool(windowBytesField, window.Bytes)
		})
	}
	return err
}

func readSketches(m wire.Message) Sketches {
	s := Sketches{KMVPackets: m.Uint(kmvPacketsField)}
	if data := m.Bytes(countMinField); data != nil {
		s.CountMin = new(countmin.Summary)
		m.Fail(s.CountMin.UnmarshalBinary(data))
	}
	if data := m.Bytes(kmvField); data != nil {
		s.KMV = new(kmv.Summary)
		m.Fail(s.KMV.UnmarshalBinary(data))
	}
	memory := 0
	for encoded := range m.Messages(windowField) {
		window := Window{new(lss.Window), encoded.Uint(windowBytesField) != 0}
		if m.Fail(window.UnmarshalBinary(encoded.Bytes(windowBodyField))); m.Err() != nil {
			break
		}
		const overhead = 4096 // keeps tiny windows from being countless
		if memory += window.Footprint() + overhead; memory > 2*maxWindowMemory {
			m.Fail(errors.New("its windows are too large"))
		}
		s.Windows = append(s.Windows, window)
	}
	return s
}
