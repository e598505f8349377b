package httpserve

import (
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"
)

// Limits on answers that take as long as their readers do.
const (
	streaming = 8 // each holds some tens of megabytes
	// stalled is how long a reader must have taken nothing before it loses its place to a new one.
	stalled = 10 * time.Second
)

// Streams is Throttle for a handler whose answers have any length. They have no time limit, but when
// all places are taken a new request ends the one whose reader has stalled for longest.
func Streams(next http.Handler) http.Handler {
	var open streams
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s := &stream{ResponseWriter: w, among: &open}
		s.setDeadline(time.Time{})
		if !open.admit(s) {
			w.Header().Set("Retry-After", fmt.Sprint(stalled.Seconds()))
			refuse(w, http.StatusTooManyRequests, fmt.Sprintf("%d exports are running already; try again when one has ended", streaming))
			return
		}
		defer open.leave(s)
		next.ServeHTTP(s, r)
	})
}

type streams struct {
	lock sync.Mutex
	list []*stream
}

func (all *streams) admit(s *stream) bool {
	all.lock.Lock()
	defer all.lock.Unlock()
	if len(all.list) < streaming {
		all.list = append(all.list, s)
		return true
	}
	slowest, since := -1, time.Now().Add(-stalled)
	for i, other := range all.list {
		if !other.writingSince.IsZero() && !other.writingSince.After(since) {
			slowest = i
			since = other.writingSince
		}
	}
	if slowest < 0 {
		return false
	}
	all.list[slowest].setDeadline(time.Now())
	all.list[slowest] = s
	return true
}

func (all *streams) leave(s *stream) {
	all.lock.Lock()
	defer all.lock.Unlock()
	all.list = slices.DeleteFunc(all.list, func(other *stream) bool { return other == s })
}

// stream is an answer that knows how long its reader has kept it waiting.
type stream struct {
	http.ResponseWriter
	among        *streams
	writingSince time.Time // zero between writes; under the lock of among
}

func (s *stream) Write(data []byte) (int, error) {
	s.noteWriting(time.Now())
	defer s.noteWriting(time.Time{})
	return s.ResponseWriter.Write(data)
}

// FlushError lets an http.ResponseController flush.
func (s *stream) FlushError() error {
	s.noteWriting(time.Now())
	defer s.noteWriting(time.Time{})
	return http.NewResponseController(s.ResponseWriter).Flush()
}

func (s *stream) noteWriting(since time.Time) {
	s.among.lock.Lock()
	defer s.among.lock.Unlock()
	s.writingSince = since
}

func (s *stream) setDeadline(at time.Time) {
	_ = http.NewResponseController(s.ResponseWriter).SetWriteDeadline(at) // fails only if the connection has ended
}
