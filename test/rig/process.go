package rig

import (
	"bytes"
	"context"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// output may be read while a process writes it.
type output struct {
	lock   sync.Mutex
	buffer bytes.Buffer
}

func (o *output) Write(b []byte) (int, error) {
	o.lock.Lock()
	defer o.lock.Unlock()
	return o.buffer.Write(b)
}

func (o *output) String() string {
	o.lock.Lock()
	defer o.lock.Unlock()
	return o.buffer.String()
}

// Process is a program that a test started, with what it has printed so far.
type Process struct {
	*exec.Cmd
	t        testing.TB
	Out, Log output
	limit    time.Duration
	done     chan struct{}
}

// Start runs a program, with its children, until the end of the test at the latest.
func Start(t testing.TB, args ...string) *Process {
	t.Helper()
	p := &Process{t: t, Cmd: exec.CommandContext(context.Background(), args[0], args[1:]...), limit: 5 * Patience, done: make(chan struct{})}
	p.Stdout, p.Stderr, p.SysProcAttr = &p.Out, &p.Log, &syscall.SysProcAttr{Setpgid: true}
	if err := p.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		_ = p.Wait()
		close(p.done)
	}()
	t.Cleanup(func() {
		if p.Kill(); strings.Contains(p.Log.String(), "WARNING: DATA RACE") {
			t.Errorf("%v:\n%s", args, p.Log.String())
		} else if t.Failed() && slices.Contains(args, Program) && p.Log.String() != "" {
			t.Logf("%v:\n%.4000s", args, p.Log.String())
		}
	})
	return p
}

func (p *Process) running() bool {
	select {
	case <-p.done:
		return false
	default:
		return true
	}
}

// Kill ends the process and its children, and waits.
func (p *Process) Kill() {
	if p.running() {
		_ = syscall.Kill(-p.Process.Pid, syscall.SIGKILL)
	}
	<-p.done
}

// Status waits for the end.
func (p *Process) Status() int {
	p.t.Helper()
	select {
	case <-p.done:
	case <-time.After(p.limit):
		p.t.Fatalf("%v does not end:\n%s", p.Args, p.Log.String())
	}
	return p.ProcessState.ExitCode()
}

// Result waits for success, and returns the standard output.
func (p *Process) Result() string {
	p.t.Helper()
	if status := p.Status(); status != 0 {
		p.t.Fatalf("%v ended with status %d:\n%s%s", p.Args, status, p.Out.String(), p.Log.String())
	}
	return p.Out.String()
}

// Stop interrupts the process, as Ctrl-C does.
func (p *Process) Stop() *Process {
	_ = p.Process.Signal(os.Interrupt)
	return p
}

// Await waits until the process has printed a match, and returns its groups.
func (p *Process) Await(pattern string) (groups []string) {
	p.t.Helper()
	expression := regexp.MustCompile(pattern)
	eventually(p.t, p.limit, pattern, func() bool {
		running := p.running()
		if groups = expression.FindStringSubmatch(p.Log.String() + p.Out.String()); groups == nil && !running {
			p.t.Fatalf("%v ended without printing %q:\n%s%s", p.Args, pattern, p.Out.String(), p.Log.String())
		}
		return groups != nil
	})
	return groups
}

// Eventually fails the test unless holds comes true within Patience.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	eventually(t, Patience, what, holds)
}

func eventually(t testing.TB, limit time.Duration, what string, holds func() bool) {
	t.Helper()
	for started := time.Now(); !holds(); {
		waited := time.Since(started)
		if waited > limit {
			t.Fatalf("waited in vain for %s", what)
		}
		// Asking often would take the processor from what is being waited for.
		time.Sleep(min(10*time.Millisecond+waited/10, 200*time.Millisecond))
	}
}

// Run runs a program that must succeed, and returns its output.
func Run(t testing.TB, args ...string) string {
	t.Helper()
	return Start(t, args...).Result()
}

// Pid is the id of the process, and of its group.
func (p *Process) Pid() int { return p.Process.Pid }

// Signal sends a signal to the process alone.
func (p *Process) Signal(signal os.Signal) error { return p.Process.Signal(signal) }

// Within changes how long Await, Status and Result wait.
func (p *Process) Within(limit time.Duration) *Process {
	p.limit = limit
	return p
}
