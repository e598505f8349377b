package collector

import (
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"syscall"
)

// serverLog passes on the server's warnings, and keeps it from ending the process.
type serverLog struct {
	log         *slog.Logger
	fatal       chan error
	writeFailed *atomic.Bool // the server tells of that only in its log
}

func (l serverLog) Noticef(string, ...any) {}
func (l serverLog) Debugf(string, ...any)  {}
func (l serverLog) Tracef(string, ...any)  {}

func (l serverLog) Warnf(format string, args ...any) {
	l.log.Warn("bus: " + fmt.Sprintf(format, args...))
}

func (l serverLog) Errorf(format string, args ...any) {
	message := fmt.Sprintf(format, args...)
	ofStore := strings.HasPrefix(message, "Filestore ") || strings.HasPrefix(message, "JetStream ") // others may quote a client
	failedWrite := ofStore && (strings.Contains(message, "write error") || strings.Contains(message, syscall.ENOSPC.Error()))
	if !failedWrite || !l.writeFailed.Swap(true) { // every later write fails too
		l.log.Error("bus: " + message)
	}
}

func (l serverLog) Fatalf(format string, args ...any) {
	select {
	case l.fatal <- fmt.Errorf("the bus did not start: "+format, args...):
	default:
		l.Errorf(format, args...)
	}
}
