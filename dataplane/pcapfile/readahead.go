package pcapfile

import "io"

// unpackAhead has a goroutine of its own read a decompressor, a few pieces ahead of its reader.
type unpackAhead struct {
	full, empty   chan []byte
	stop, stopped chan struct{}
	piece, rest   []byte
	err           error // may be read once full is closed
}

const piecesAhead = 4

func startUnpacking(from io.Reader) *unpackAhead {
	u := &unpackAhead{full: make(chan []byte, piecesAhead), empty: make(chan []byte, piecesAhead), stop: make(chan struct{}), stopped: make(chan struct{})}
	for range piecesAhead {
		u.empty <- nil
	}
	go func() {
		defer close(u.stopped)
		defer close(u.full)
		for u.err == nil {
			select {
			case <-u.stop:
				u.err = io.ErrClosedPipe
			case piece := <-u.empty:
				if piece == nil {
					piece = make([]byte, readSize)
				}
				filled, n := 0, 0
				for ; filled < len(piece) && u.err == nil; filled += n {
					n, u.err = from.Read(piece[filled:])
				}
				u.full <- piece[:filled]
			}
		}
	}()
	return u
}

func (u *unpackAhead) Read(b []byte) (int, error) {
	for len(u.rest) == 0 {
		if u.piece != nil {
			u.empty <- u.piece
		}
		var more bool
		if u.piece, more = <-u.full; !more {
			return 0, u.err
		}
		u.rest = u.piece
	}
	n := copy(b, u.rest)
	u.rest = u.rest[n:]
	return n, nil
}

func (u *unpackAhead) close() error {
	close(u.stop)
	<-u.stopped
	return nil
}
