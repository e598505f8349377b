// Package rig runs the program for the end-to-end tests as an operator does: as processes, on real
// sockets and in network namespaces. It is not part of the released API.
package rig

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/test/testbed"
)

// Patience is how long a test waits for something that should happen.
const Patience = 60 * time.Second

// Program is the path of the binary under test.
var Program string

var hasDPDK bool

// Main provides the program and runs the tests. Each test package calls it from TestMain.
func Main(m *testing.M) {
	directory := testbed.Must(os.MkdirTemp("", "sketchtap-e2e"))
	Program = filepath.Join(directory, "sketchtap")
	hasDPDK = exec.CommandContext(context.Background(), "pkg-config", "--exists", "libdpdk").Run() == nil
	status := 1
	err := provide("sketchtap", "./cmd/sketchtap")
	if err != nil {
		fmt.Println(err)
	} else {
		status = m.Run()
	}
	testbed.Check(os.RemoveAll(directory))
	os.Exit(status)
}

// Racing reports whether the tests have the race detector, which the program then gets too.
func Racing() bool {
	build, _ := debug.ReadBuildInfo()
	return slices.Contains(build.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// NeedDPDK makes sure that the program was built with DPDK.
func NeedDPDK(t testing.TB) {
	t.Helper()
	if !hasDPDK {
		testbed.Unavailable(t, "libdpdk")
	}
}

// VirtualEAL gives DPDK's arguments for virtual devices, with no hugepages.
func VirtualEAL(devices ...string) string {
	return "--no-huge --no-pci --vdev " + strings.Join(devices, " --vdev ")
}

// Decode reads JSON, and refuses unknown fields.
func Decode[T any](t testing.TB, text string) (value T) {
	t.Helper()
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&value); err != nil {
		t.Fatalf("%v in %q", err, text)
	}
	return value
}

// Ask runs a command that prints results.
func Ask[T any](t testing.TB, args ...string) T {
	t.Helper()
	return Decode[T](t, Run(t, slices.Concat([]string{Program}, args, []string{"--format", "json"})...))
}

// ExpectOneLine checks that a process fails with one line that names the cause.
func ExpectOneLine(t *testing.T, p *Process, status int, cause string) {
	t.Helper()
	got := p.Status()
	if text := p.Log.String(); got != status || strings.Count(text, "\n") != 1 || !strings.Contains(text, cause) || p.Out.String() != "" {
		t.Errorf("%v: want status %d and one line with %q, got %d and\n%s%s", p.Args[1:], status, cause, got, p.Out.String(), text)
	}
}

// Fails checks that the program fails and names the cause.
func Fails(t *testing.T, cause string, args ...string) {
	t.Helper()
	if p := Start(t, append([]string{Program}, args...)...); p.Status() == 0 || !strings.Contains(p.Log.String(), cause) {
		t.Errorf("%v: want a failure with %q, got %s", args, cause, p.Log.String())
	}
}
