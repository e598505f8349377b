package analyze

import (
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
)

// fewFiles is how many captures have their results kept in memory. With more, those go on a shelf.
const fewFiles = 8

// shelf is a temporary file for the results of captures that have been read. Each capture is a tap
// that can be asked about alone, so its results must be kept apart, and they take megabytes.
type shelf struct {
	log  *slog.Logger
	lock sync.Mutex // for writing
	file *os.File   // nil until it is needed; the backend uses it for as long as it lives
	size int64
	full atomic.Bool
}

// shelved is where something lies on a shelf. It never changes, so it may be shared.
type shelved struct {
	shelf  *shelf
	offset int64
	length int
}

// put returns nil if there is no room, and the caller then keeps the data in memory.
func (s *shelf) put(data []byte) *shelved {
	s.lock.Lock()
	defer s.lock.Unlock()
	if s.full.Load() {
		return nil
	}
	err := s.write(data)
	if err != nil {
		s.full.Store(true)
		s.log.Warn("memory will grow with each file, because the temporary folder takes no results; set TMPDIR", "error", err)
		return nil
	}
	place := &shelved{shelf: s, offset: s.size, length: len(data)}
	s.size += int64(len(data))
	return place
}

func (s *shelf) write(data []byte) error {
	if s.file == nil {
		file, err := os.CreateTemp("", "sketchtap-analyze")
		if err != nil {
			return err
		}
		s.file = file
		err = os.Remove(file.Name()) // so that nothing is left, however the process ends
		if err != nil {
			return err
		}
	}
	_, err := s.file.WriteAt(data, s.size)
	return err
}

func (p *shelved) read() ([]byte, error) {
	data := make([]byte, p.length)
	_, err := p.shelf.file.ReadAt(data, p.offset)
	if err != nil {
		return nil, fmt.Errorf("read a file's results back: %w", err)
	}
	return data, nil
}
