package e2e

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sketchtap/sketchtap/test/testbed"
)

// lab is a network namespace with no route out, in which what is sent on "wire" arrives on "tap".
type lab struct {
	t    testing.TB
	name string
}

var labs atomic.Int32

func newLab(t testing.TB, queues int) *lab {
	t.Helper()
	testbed.Need(t, "ip", "ethtool")
	if os.Geteuid() != 0 {
		t.Skip("a network namespace needs root")
	}
	l := &lab{t, fmt.Sprintf("sketchtap-test-%d-%d", os.Getpid(), labs.Add(1))}
	script := filepath.Join(testbed.Root(), "scripts", "veth-lab.sh")
	run(t, script, "up", l.name, fmt.Sprint(queues))
	t.Cleanup(func() { run(t, script, "down", l.name) })
	return l
}

func (l *lab) start(args ...string) *process {
	l.t.Helper()
	return start(l.t, append([]string{"ip", "netns", "exec", l.name}, args...)...)
}

func (l *lab) run(command string) string {
	l.t.Helper()
	return l.start(strings.Fields(command)...).result()
}

// agent returns once the agent is receiving.
func (l *lab) agent(args ...string) *process {
	l.t.Helper()
	p := l.start(append([]string{sketchtap, "agent"}, args...)...)
	p.await("msg=measuring")
	return p
}

func (l *lab) collector(data string) collectorProcess {
	l.t.Helper()
	return awaitCollector(l.start(collectorCommand(data)...))
}

// inside calls open on a thread in the namespace. The sockets that it opens stay there.
func (l *lab) inside(open func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread() // the thread ends with the goroutine
		namespace := testbed.Must(os.Open("/run/netns/" + l.name))
		defer namespace.Close()
		testbed.Check(unix.Setns(int(namespace.Fd()), unix.CLONE_NEWNET))
		open()
	}()
	<-done
}

func (l *lab) Dial(network, address string) (conn net.Conn, err error) {
	l.inside(func() { conn, err = new(net.Dialer).DialContext(context.Background(), network, address) })
	return conn, err
}

func (l *lab) sink() (s *sink) {
	l.inside(func() { s = newSink(l.t, "127.0.0.1") })
	return s
}

func (l *lab) get(url string) (status int, body string) {
	client := http.Client{Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext:       func(_ context.Context, network, address string) (net.Conn, error) { return l.Dial(network, address) },
	}}
	return fetch(l.t, &client, url)
}

// send puts frames on an interface, pausing after each 256, and returns how many it took.
func (l *lab) send(name string, frames [][]byte, pause time.Duration) (sent int) {
	var fd int
	l.inside(func() {
		fd = testbed.Must(unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0))
		testbed.Check(unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: testbed.Must(net.InterfaceByName(name)).Index}))
	})
	defer unix.Close(fd)
	for chunk := range slices.Chunk(frames, 256) {
		for _, frame := range chunk {
			if _, err := unix.Write(fd, frame); err == nil {
				sent++
			} else if !errors.Is(err, unix.ENOBUFS) {
				l.t.Fatal(err)
			}
		}
		time.Sleep(pause)
	}
	return sent
}
