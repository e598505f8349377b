package rig

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"github.com/sketchtap/sketchtap/test/testbed"
)

// provide puts a program beside the one under test. It takes the one that `make test` has built for
// all packages, and builds its own only when a package is run by itself.
func provide(name, source string) error {
	path, built := filepath.Join(filepath.Dir(Program), name), os.Getenv("SKETCHTAP_TEST_BUILT")
	tags := map[bool]string{true: "dpdk"}[hasDPDK]
	args := []string{"go", "build", "-C", testbed.Root(), "-tags", tags, fmt.Sprint("-race=", Racing()), "-o", path, source}
	if built != "" && !Racing() {
		args = []string{"cp", filepath.Join(built, name), path}
	}
	command := exec.CommandContext(context.Background(), args[0], args[1:]...)
	command.Env = append([]string{"CGO_CFLAGS_ALLOW=-mrtm"}, os.Environ()...) // see the Makefile
	out, err := command.CombinedOutput()
	if err != nil {
		return fmt.Errorf("%s%w", out, err)
	}
	return nil
}

// NATSServer and Goflow2 give the paths of other projects' programs, at the versions in go.mod.
var (
	NATSServer = peer("nats-server", "github.com/nats-io/nats-server/v2")
	Goflow2    = peer("goflow2", "github.com/netsampler/goflow2/v2/cmd/goflow2")
)

func peer(name, source string) func(testing.TB) string {
	once := sync.OnceValue(func() error { return provide(name, source) })
	return func(t testing.TB) string {
		t.Helper()
		err := once()
		if err != nil {
			t.Fatal(err)
		}
		return filepath.Join(filepath.Dir(Program), name)
	}
}
