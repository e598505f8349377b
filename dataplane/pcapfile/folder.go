package pcapfile

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/sketchtap/sketchtap/packet"
)

// List returns the captures in a folder and below it, in the order of their names with numbers taken as
// numbers, and a warning for each other file. For anything but a folder it returns the path itself.
func List(path string) (captures, warnings []string, err error) {
	if !IsFolder(path) {
		return []string{path}, nil, nil
	}
	err = fs.WalkDir(os.DirFS(path), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		hidden, file := name != "." && strings.HasPrefix(entry.Name(), "."), filepath.Join(path, name)
		if hidden && entry.IsDir() {
			return fs.SkipDir
		}
		if info, err := os.Stat(file); hidden || err == nil && !info.Mode().IsRegular() {
			return nil
		}
		r, err := Open(file)
		if err != nil {
			warnings = append(warnings, fmt.Sprint("left out ", err))
			return nil
		}
		captures = append(captures, file)
		return r.Close()
	})
	if err == nil && len(captures) == 0 {
		err = fmt.Errorf("%s: the folder has no capture", path)
	}
	numbers := regexp.MustCompile(`\d+`)
	widened := func(name string) string {
		return numbers.ReplaceAllStringFunc(name, func(number string) string { return fmt.Sprintf("%020s", number) })
	}
	slices.SortFunc(captures, func(a, b string) int { return cmp.Compare(widened(a), widened(b)) })
	return captures, warnings, err
}

// IsFolder is false for "-", which is standard input.
func IsFolder(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir() && path != "-"
}

// Sequence is a dataplane.Recording of captures that follow one another. It has one open at a time.
type Sequence struct {
	waiting  []string
	current  atomic.Pointer[Reader]
	period   time.Duration
	warnings []string
	recall   func()

	done atomic.Int64 // of the captures that are closed
	size int64
}

// OpenSequence takes a capture, or a folder of them. It opens the first, so that a wrong file fails here.
func OpenSequence(path string) (*Sequence, error) {
	paths, warnings, err := List(path)
	if err != nil {
		return nil, err
	}
	s := &Sequence{waiting: paths, warnings: warnings}
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
			s.size += info.Size()
		}
	}
	return s, s.openNext()
}

func (s *Sequence) openNext() error {
	r, err := Open(s.waiting[0])
	if err == nil {
		r.Split(s.period)
		s.waiting = s.waiting[1:]
		s.current.Store(r)
	}
	return err
}

// Rest closes a file that has not been read from, until it is. That saves memory where there are many.
func (s *Sequence) Rest() {
	if r := s.current.Load(); r != nil && r.in.size > 0 {
		s.waiting = slices.Insert(s.waiting, 0, r.in.name)
		s.current.Store(nil)
		_ = r.Close() // it was only read
	}
}

// Receive implements dataplane.Source.
func (s *Sequence) Receive() (*packet.Burst, error) {
	for {
		if r := s.current.Load(); r != nil {
			if burst, err := r.Receive(); !errors.Is(err, io.EOF) {
				return burst, err
			}
			if err := s.Close(); err != nil {
				return nil, err
			}
		}
		if len(s.waiting) == 0 {
			return nil, io.EOF
		}
		if err := s.openNext(); err != nil {
			return nil, err
		}
	}
}

// Lend reports whether frames stay valid beyond the next Receive. It calls recall before it closes their file.
func (s *Sequence) Lend(recall func()) bool {
	s.recall = recall
	return s.current.Load().Lend(recall)
}

// Split implements dataplane.Recording.
func (s *Sequence) Split(period time.Duration) {
	if s.period = period; s.current.Load() != nil {
		s.current.Load().Split(period)
	}
}

// Time implements dataplane.Recording.
func (s *Sequence) Time() time.Time { return s.current.Load().Time() }

// Warnings is as for a Reader.
func (s *Sequence) Warnings() []string {
	if r := s.current.Load(); r != nil {
		return slices.Concat(s.warnings, r.Warnings())
	}
	return s.warnings
}

// Progress is as for a Reader.
func (s *Sequence) Progress() (done, size int64) {
	if r := s.current.Load(); r != nil {
		done, _ = r.Progress()
	}
	return s.done.Load() + done, s.size
}

// Interrupt is as for a Reader.
func (s *Sequence) Interrupt() {
	if r := s.current.Load(); r != nil {
		r.Interrupt()
	}
}

// Close releases the capture that is open.
func (s *Sequence) Close() error {
	r := s.current.Swap(nil)
	if r == nil {
		return nil
	}
	if s.recall != nil {
		s.recall()
	}
	s.warnings = append(s.warnings, r.Warnings()...)
	s.done.Add(r.in.size)
	return r.Close()
}
