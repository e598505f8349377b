package agent

import (
	"slices"
	"time"
)

const (
	// pacerBacklog holds several full IPFIX tables.
	pacerBacklog = 1 << 14
	// A collector's socket has room for about a hundred datagrams, and this gives it 50 ms to take them.
	usualGap = time.Second / 2000
)

// pacer sends a burst of datagrams slowly, on a goroutine of its own so that the rings are still emptied.
type pacer struct {
	to      *destinations
	waiting chan []byte
}

func newPacer(to *destinations) *pacer {
	return &pacer{to: to, waiting: make(chan []byte, pacerBacklog)}
}

func (p *pacer) add(datagram []byte) {
	switch {
	case p.to.patient: // the inputs wait, at --replay-pace
		p.to.send(datagram)
	case len(p.waiting) == pacerBacklog:
		p.to.failed.Add(uint64(len(p.to.conns)))
	default:
		p.waiting <- slices.Clone(datagram)
	}
}

// start returns a function that waits until everything is sent.
func (p *pacer) start() (finish func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		for datagram := range p.waiting {
			p.to.gap = usualGap >> (len(p.waiting) / (pacerBacklog / 4) * 2) // it hurries rather than drop
			p.to.send(datagram)
		}
	}()
	return func() {
		close(p.waiting)
		<-done
	}
}
