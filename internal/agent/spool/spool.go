// Package spool keeps encoded Reports in a bounded directory until they can be sent.
package spool

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

const (
	suffix     = ".report"
	unfinished = "writing.tmp"
	// isolated holds the last file that could not be used, so that such files take bounded room too.
	isolated = "last.damaged"
	// A file is charged at least a block, which bounds their number.
	block = 4096
)

type entry struct {
	number uint64
	size   uint64
}

// Spool is a queue of files. It is safe for concurrent use.
type Spool struct {
	directory *os.File
	limit     uint64

	lock    sync.Mutex
	entries []entry // oldest first
	size    uint64
	next    uint64
}

// Open takes the directory for this process, with whatever an earlier one left in it.
func Open(path string, limit uint64) (*Spool, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	directory, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	s := &Spool{directory: directory, limit: limit}
	if unix.Flock(int(directory.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil {
		return nil, errors.Join(fmt.Errorf("another agent is using %s", path), s.Close())
	}
	files, err := os.ReadDir(path) // sorted, and the numbers are of one width
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	for _, file := range files {
		number, err := strconv.ParseUint(strings.TrimSuffix(file.Name(), suffix), 10, 63)
		if info, statErr := file.Info(); err == nil && statErr == nil && s.path(number) == filepath.Join(path, file.Name()) {
			s.append(entry{number, max(block, uint64(info.Size()))})
		}
	}
	return s, nil
}

func (s *Spool) path(number uint64) string {
	return filepath.Join(s.directory.Name(), fmt.Sprintf("%020d%s", number, suffix))
}

func (s *Spool) append(e entry) {
	s.entries, s.size, s.next = append(s.entries, e), s.size+e.size, e.number+1
}

// Put returns once data is on disk. It says how many of the oldest files had to make room.
func (s *Spool) Put(data []byte) (evicted int, err error) {
	s.lock.Lock()
	defer s.lock.Unlock()
	size := max(block, uint64(len(data)))
	if size > s.limit {
		return 0, fmt.Errorf("%d bytes are more than the whole spool may hold", size)
	}
	for ; s.size+size > s.limit; evicted++ {
		if err := s.forget(s.entries[0].number, os.Remove); err != nil {
			return evicted + 1, err
		}
	}
	temporary := filepath.Join(s.directory.Name(), unfinished)
	if err = writeSynced(temporary, data); err == nil {
		err = os.Rename(temporary, s.path(s.next))
	}
	if err != nil {
		_ = os.Remove(temporary) // frees what a full disk has taken of it
		return evicted, err
	}
	s.append(entry{s.next, size})
	return evicted, s.directory.Sync()
}

func writeSynced(path string, data []byte) error {
	file, err := os.OpenFile(path, os.O_CREATE|os.O_TRUNC|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	return errors.Join(err, file.Sync(), file.Close())
}

// ErrEmpty is returned by Oldest.
var ErrEmpty = errors.New("the spool is empty")

// Oldest leaves the file in place, for Remove or Isolate.
func (s *Spool) Oldest() (number uint64, data []byte, err error) {
	s.lock.Lock()
	defer s.lock.Unlock()
	if len(s.entries) == 0 {
		return 0, nil, ErrEmpty
	}
	data, err = os.ReadFile(s.path(s.entries[0].number))
	return s.entries[0].number, data, err
}

// Remove deletes a file that has been delivered.
func (s *Spool) Remove(number uint64) error {
	s.lock.Lock()
	defer s.lock.Unlock()
	return s.forget(number, os.Remove)
}

// Isolate takes a file out of the queue, and says where it is now.
func (s *Spool) Isolate(number uint64) (path string, err error) {
	s.lock.Lock()
	defer s.lock.Unlock()
	path = filepath.Join(s.directory.Name(), isolated)
	return path, s.forget(number, func(from string) error { return os.Rename(from, path) })
}

// forget does nothing for a file that has been evicted meanwhile.
func (s *Spool) forget(number uint64, dispose func(path string) error) error {
	if len(s.entries) == 0 || s.entries[0].number != number {
		return nil
	}
	s.size -= s.entries[0].size
	s.entries = slices.Delete(s.entries, 0, 1)
	if err := dispose(s.path(number)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Len is the number of files that wait.
func (s *Spool) Len() int {
	s.lock.Lock()
	defer s.lock.Unlock()
	return len(s.entries)
}

// Close lets another process have the directory.
func (s *Spool) Close() error { return s.directory.Close() }
