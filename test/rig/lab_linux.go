package rig

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// Lab is a network namespace with no route out, in which what is sent on "wire" arrives on "tap".
type Lab struct {
	T    testing.TB
	Name string
}

var labs atomic.Int32

// NewLab makes a namespace that lasts as long as the test, and skips it without root.
func NewLab(t testing.TB, queues int) *Lab {
	t.Helper()
	l := nameLab(t)
	script := filepath.Join(testbed.Root(), "scripts", "veth-lab.sh")
	Run(t, script, "up", l.Name, fmt.Sprint(queues))
	t.Cleanup(func() { Run(t, script, "down", l.Name) })
	return l
}

// NewHost is NewLab with no link but loopback.
func NewHost(t testing.TB) *Lab {
	t.Helper()
	l := nameLab(t)
	Run(t, "ip", "netns", "add", l.Name)
	t.Cleanup(func() { Run(t, "ip", "netns", "delete", l.Name) })
	l.Run("ip link set lo up")
	return l
}

func nameLab(t testing.TB) *Lab {
	t.Helper()
	testbed.Need(t, "ip", "ethtool")
	if os.Geteuid() != 0 {
		t.Skip("a network namespace needs root")
	}
	return &Lab{t, fmt.Sprintf("sketchtap-test-%d-%d", os.Getpid(), labs.Add(1))}
}

// Start starts a program in the namespace.
func (l *Lab) Start(args ...string) *Process {
	l.T.Helper()
	return Start(l.T, append([]string{"ip", "netns", "exec", l.Name}, args...)...)
}

// Run runs a command in the namespace, and returns its output.
func (l *Lab) Run(command string) string {
	l.T.Helper()
	return l.Start(strings.Fields(command)...).Result()
}

// Agent returns once the agent is receiving.
func (l *Lab) Agent(args ...string) *Process {
	l.T.Helper()
	p := l.Start(append([]string{Program, "agent"}, args...)...)
	p.Await("msg=measuring")
	return p
}

// Collector starts a collector in the namespace.
func (l *Lab) Collector(data string, args ...string) Collector {
	l.T.Helper()
	return AwaitCollector(l.Start(CollectorCommand(data, args...)...))
}

// Expose returns a URL on the test's own loopback for one in the namespace.
func (l *Lab) Expose(inside string) string {
	proxy := httputil.NewSingleHostReverseProxy(testbed.Must(url.Parse(inside)))
	proxy.Transport, proxy.ErrorLog = l.transport(), log.New(io.Discard, "", 0)
	server := httptest.NewServer(proxy)
	l.T.Cleanup(server.Close)
	return server.URL
}

// Inside calls open on a thread in the namespace. The sockets that it opens stay there.
func (l *Lab) Inside(open func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread() // the thread ends with the goroutine
		namespace := testbed.Must(os.Open("/run/netns/" + l.Name))
		defer namespace.Close()
		testbed.Check(unix.Setns(int(namespace.Fd()), unix.CLONE_NEWNET))
		open()
	}()
	<-done
}

// Dial connects from inside the namespace.
func (l *Lab) Dial(network, address string) (conn net.Conn, err error) {
	l.Inside(func() { conn, err = new(net.Dialer).DialContext(context.Background(), network, address) })
	return conn, err
}

// Sink listens on the namespace's loopback.
func (l *Lab) Sink() (s *Sink) {
	l.Inside(func() { s = NewSink(l.T, "127.0.0.1") })
	return s
}

// Get gets a URL from inside the namespace.
func (l *Lab) Get(url string) (status int, body string) {
	return Fetch(l.T, &http.Client{Transport: l.transport()}, url)
}

func (l *Lab) transport() *http.Transport {
	return &http.Transport{
		DisableKeepAlives: true,
		DialContext:       func(_ context.Context, network, address string) (net.Conn, error) { return l.Dial(network, address) },
	}
}

// Sender returns a function that puts a frame on an interface, and reports whether there was room.
func (l *Lab) Sender(name string) (send func([]byte) bool, done func()) {
	var fd int
	l.Inside(func() {
		fd = testbed.Must(unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0))
		testbed.Check(unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: testbed.Must(net.InterfaceByName(name)).Index}))
	})
	return func(frame []byte) bool {
		_, err := unix.Write(fd, frame)
		if err != nil && !errors.Is(err, unix.ENOBUFS) {
			l.T.Fatal(err)
		}
		return err == nil
	}, func() { _ = unix.Close(fd) }
}

// Send puts frames on an interface, pausing after each 256, and returns how many it took.
func (l *Lab) Send(name string, frames [][]byte, pause time.Duration) (sent int) {
	send, done := l.Sender(name)
	defer done()
	for chunk := range slices.Chunk(frames, 256) {
		for _, frame := range chunk {
			if send(frame) {
				sent++
			}
		}
		time.Sleep(pause)
	}
	return sent
}

// Summary asks a collector in the namespace for its summary.
func (l *Lab) Summary(c Collector, args ...string) query.Summary {
	l.T.Helper()
	return Decode[query.Summary](l.T, l.Start(append([]string{Program, "query", "summary", "--url", c.URL, "--format", "json"}, args...)...).Result())
}

// Metric returns one series of a collector in the namespace, or -1.
func (l *Lab) Metric(c Collector, series string) float64 {
	_, page := l.Get(c.URL + "/metrics")
	return MetricIn(page, series)
}
