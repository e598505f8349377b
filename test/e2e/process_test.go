package e2e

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

type process struct {
	*exec.Cmd
	t              testing.TB
	stdout, stderr output
	done           chan struct{}
}

// start runs a program, with its children, until the end of the test at the latest.
func start(t testing.TB, args ...string) *process {
	t.Helper()
	p := &process{t: t, Cmd: exec.CommandContext(context.Background(), args[0], args[1:]...), done: make(chan struct{})}
	p.Stdout, p.Stderr, p.SysProcAttr = &p.stdout, &p.stderr, &syscall.SysProcAttr{Setpgid: true}
	if err := p.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		_ = p.Wait()
		close(p.done)
	}()
	t.Cleanup(func() {
		if p.kill(); strings.Contains(p.stderr.String(), "WARNING: DATA RACE") {
			t.Errorf("%v:\n%s", args, p.stderr.String())
		} else if t.Failed() && slices.Contains(args, sketchtap) && p.stderr.String() != "" {
			t.Logf("%v:\n%.4000s", args, p.stderr.String())
		}
	})
	return p
}

func (p *process) running() bool {
	select {
	case <-p.done:
		return false
	default:
		return true
	}
}

func (p *process) kill() {
	if p.running() {
		_ = syscall.Kill(-p.Process.Pid, syscall.SIGKILL)
	}
	<-p.done
}

// status waits for the end.
func (p *process) status() int {
	p.t.Helper()
	select {
	case <-p.done:
	case <-time.After(3 * patience):
		p.t.Fatalf("%v does not end:\n%s", p.Args, p.stderr.String())
	}
	return p.ProcessState.ExitCode()
}

// result waits for success, and returns the standard output.
func (p *process) result() string {
	p.t.Helper()
	if status := p.status(); status != 0 {
		p.t.Fatalf("%v ended with status %d:\n%s%s", p.Args, status, p.stdout.String(), p.stderr.String())
	}
	return p.stdout.String()
}

func (p *process) stop() *process {
	_ = p.Process.Signal(os.Interrupt)
	return p
}

// await waits until the process has printed a match, and returns its groups.
func (p *process) await(pattern string) (groups []string) {
	p.t.Helper()
	expression := regexp.MustCompile(pattern)
	eventually(p.t, pattern, func() bool {
		running := p.running()
		if groups = expression.FindStringSubmatch(p.stderr.String() + p.stdout.String()); groups == nil && !running {
			p.t.Fatalf("%v ended without printing %q:\n%s", p.Args, pattern, p.stderr.String())
		}
		return groups != nil
	})
	return groups
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain for %s", what)
		}
	}
}

func run(t testing.TB, args ...string) string {
	t.Helper()
	return start(t, args...).result()
}
