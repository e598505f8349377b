package agent

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/sketchtap/sketchtap/dataplane"
)

type scriptedPort struct {
	dataplane.Port
	now dataplane.Status
	err error
}

func (p *scriptedPort) Status() (dataplane.Status, error) { return p.now, p.err }

func TestDropsCountOnlyWhileMeasuring(t *testing.T) {
	port := &scriptedPort{now: dataplane.Status{NICDropped: 1000, Damaged: 7}}
	a := account{port: port}
	expect := func(when string, want uint64) {
		t.Helper()
		if status, _ := a.status(); status.Lost() != want {
			t.Errorf("%s: %+v, want %d lost", when, status, want)
		}
	}
	expect("before the start", 0)
	port.now.NICDropped = 2000
	a.begin()
	port.now.NICDropped, port.now.Damaged = 2010, 8
	expect("while measuring", 11)
	port.now.NICDropped = 5
	expect("after the driver's reset", 16)
	port.now.NICDropped, port.err = 9, dataplane.ErrUnreadable
	expect("while unreadable", 16)
	port.err = nil
	a.end()
	port.now.NICDropped = 9000
	expect("after the end", 20)
}

func TestOnlyAPortThatIsGoneEndsTheAgent(t *testing.T) {
	var log strings.Builder
	port := &scriptedPort{now: dataplane.Status{Up: true}}
	watched := watchedPort{input: &input{port: port, account: account{port: port}}, log: slog.New(slog.NewTextHandler(&log, nil))}
	for _, port.err = range []error{nil, fmt.Errorf("%w: busy", dataplane.ErrUnreadable), dataplane.ErrUnreadable, nil} {
		if err := watched.look(); err != nil {
			t.Fatal(err)
		}
	}
	if text := log.String(); strings.Count(text, "\n") != 1 || !strings.Contains(text, "busy") || watched.account.failedReads() != 2 {
		t.Errorf("after %d failed reads the log is %q", watched.account.failedReads(), text)
	}
	if port.err = errors.New("removed"); !errors.Is(watched.look(), port.err) {
		t.Error("a removed port goes unnoticed")
	}
}
