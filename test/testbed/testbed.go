// Package testbed is what the tests share: public captures, outside tools and measured traffic.
// It is not part of the released API.
package testbed

import (
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
)

// Unavailable skips a test for lack of something that `make test` installs. Under `make test`
// it fails instead.
func Unavailable(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("SKETCHTAP_TEST_STRICT") != "" {
		t.Fatalf("%s is missing", what)
	}
	t.Skipf("%s is missing; make test installs it", what)
}

// Long skips a test that does not fit into the few minutes that `make test` has.
func Long(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("make test-long runs it")
	}
}

// Need makes sure that programs are on the PATH.
func Need(t testing.TB, programs ...string) {
	t.Helper()
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			Unavailable(t, program)
		}
	}
}

// Root is the top of the repository, found from the folder in which Go runs a package's tests.
func Root() string {
	for folder := Must(os.Getwd()); folder != filepath.Dir(folder); folder = filepath.Dir(folder) {
		if _, err := os.Stat(filepath.Join(folder, "go.mod")); err == nil {
			return folder
		}
	}
	panic("the tests must run inside the repository")
}

// Capture is a public capture, with what tshark counts in it.
type Capture struct {
	Name, Path                    string
	Frames, Bytes, Packets, Flows int
}

// Captures lists the public captures whose names start with prefix. See Shared for where they are missing.
func Captures(t testing.TB, prefix string) []Capture {
	t.Helper()
	directory := Shared(t, "captures")
	index := Must(os.ReadFile(Shared(t, "captures/index.tsv")))
	var captures []Capture
	for _, line := range strings.Split(strings.TrimSpace(string(index)), "\n")[1:] {
		fields := strings.Split(line, "\t")
		number := func(i int) int { return Must(strconv.Atoi(fields[i])) }
		if strings.HasPrefix(fields[0], prefix) {
			captures = append(captures, Capture{fields[0], filepath.Join(directory, fields[0]), number(5), number(6), number(7), number(8)})
		}
	}
	if len(captures) == 0 {
		t.Fatalf("no capture's name starts with %q", prefix)
	}
	return captures
}

// Must is for calls that fail only when the test itself is wrong.
func Must[T any](value T, err error) T {
	Check(err)
	return value
}

// Check is Must for a call with no value.
func Check(err error) {
	if err != nil {
		panic(err)
	}
}

// Field is the folder of small inputs that other tools have got wrong.
func Field(t testing.TB) string {
	t.Helper()
	return Shared(t, "field")
}
