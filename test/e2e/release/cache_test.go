package release_test

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// dpdkVersion is empty where DPDK is not installed.
var dpdkVersion = sync.OnceValue(func() string {
	version, _ := exec.CommandContext(context.Background(), "pkg-config", "--modversion", "libdpdk").Output()
	return strings.TrimSpace(string(version))
})

func buildTags() string {
	if dpdkVersion() == "" {
		return ""
	}
	return "dpdk"
}

// hash is the commit's full name. The test skips if git does not have it.
func (r release) hash(t *testing.T) string {
	hash, err := exec.CommandContext(t.Context(), "git", "-C", testbed.Root(), "rev-parse", "--verify", r.commit+"^{commit}").Output()
	if err != nil {
		t.Skipf("the released commit %s is not here to compare with: this is a source archive or a shallow clone", r.commit)
	}
	return strings.TrimSpace(string(hash))
}

// cached returns a file that is made from the release's source once, for all runs and checkouts on this machine.
// A change to how a file is made needs a new name for it.
func (r release) cached(t *testing.T, name string, build func(source, path string)) string {
	cache, err := os.UserCacheDir()
	if err != nil {
		cache = filepath.Dir(rig.Program) // lasts for this run
	}
	key := strings.Join([]string{r.hash(t), runtime.Version(), runtime.GOOS, runtime.GOARCH, buildTags() + dpdkVersion()}, "-")
	path := filepath.Join(cache, "sketchtap", "releases", key, name)
	testbed.Check(os.MkdirAll(filepath.Dir(path), 0o700))
	lock := testbed.Must(os.Create(path + ".lock"))
	defer lock.Close()
	testbed.Check(unix.Flock(int(lock.Fd()), unix.LOCK_EX))

	_, err = os.Stat(path)
	if err == nil {
		return path
	}
	source, archive := t.TempDir(), filepath.Join(t.TempDir(), "source.tar")
	rig.Run(t, "git", "-C", testbed.Root(), "archive", "--output", archive, r.commit)
	rig.Run(t, "tar", "-C", source, "-xf", archive)
	// A run that is interrupted must not leave half a file under the name.
	unfinished := path + ".unfinished"
	testbed.Check(os.RemoveAll(unfinished))
	build(source, unfinished)
	if t.Failed() {
		t.FailNow()
	}
	testbed.Check(os.Rename(unfinished, path))
	return path
}
