// Package reload runs a daemon's reloads one at a time, and tells how the last one went.
package reload

import (
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sketchtap/sketchtap/internal/service/metrics"
)

// Status is the outcome of the last reload. The start counts as one that worked.
type Status struct {
	log     *slog.Logger
	running sync.Mutex
	last    atomic.Pointer[outcome]
}

type outcome struct {
	worked           bool
	tried, succeeded time.Time
}

// NewStatus is for a daemon that is starting.
func NewStatus(log *slog.Logger) *Status {
	s := &Status{log: log}
	now := time.Now()
	s.last.Store(&outcome{worked: true, tried: now, succeeded: now})
	return s
}

// Run logs and returns the result of a reload, which must change nothing if it fails.
func (s *Status) Run(reload func() error) error {
	s.running.Lock()
	defer s.running.Unlock()
	err := reload()
	now := time.Now()
	if err != nil {
		s.last.Store(&outcome{tried: now, succeeded: s.last.Load().succeeded})
		s.log.Error("the reload failed, so the old names, databases, rules, tokens and certificates all stay in use", "cause", err)
		return err
	}
	s.last.Store(&outcome{worked: true, tried: now, succeeded: now})
	s.log.Info("reloaded names, databases, rules, tokens and certificates")
	return nil
}

// Describe adds the metrics of the last reload.
func (s *Status) Describe(page metrics.Page) {
	last := s.last.Load()
	page.Flag("last_reload_successful", "Whether the last reload worked. The start counts as one.", last.worked)
	page.Gauge("last_reload_timestamp_seconds", "When it was tried.", float64(last.tried.Unix()))
	page.Gauge("last_reload_success_timestamp_seconds", "When the settings in use were read.", float64(last.succeeded.Unix()))
}
