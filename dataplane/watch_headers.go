package dataplane

import (
	"github.com/sketchtap/sketchtap/internal/base/hugemem"
	"github.com/sketchtap/sketchtap/packet"
)

// watchedBytes is how much of a frame a Watch keeps, if it is asked to. It is what sFlow usually carries.
const watchedBytes = 128

type watchedHeader struct {
	bytes  [watchedBytes]byte
	length uint8
	link   packet.Link
}

// KeepHeaders has the Watch keep the start of each frame that it takes. It must come before the Watch is in use.
func (w *Watch) KeepHeaders() {
	w.headers = new([watchSize]watchedHeader)
	if !w.lossless {
		hugemem.Reserve(w.headers[:])
	}
}

func (h *watchedHeader) keep(burst *packet.Burst, row int) {
	h.length = uint8(copy(h.bytes[:], burst.Frame(row)))
	h.link = burst.Link
}

// DrainHeaders is [Watch.Drain] for a Watch that keeps headers. A header is valid only during its visit.
func (w *Watch) DrainHeaders(visit func(g *Glimpse, link packet.Link, header []byte)) int {
	next := w.read.Load()
	return w.Drain(func(g *Glimpse) {
		h := &w.headers[next%watchSize]
		next++
		visit(g, h.link, h.bytes[:h.length])
	})
}
