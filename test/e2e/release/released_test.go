package release_test

import (
	"context"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// releases are the commits that programs may have been written against. None is ever taken out.
var releases = []string{"8aeeaa1"}

// release is a released commit, unpacked and built.
type release struct {
	source, program string
}

var built = map[string]release{}

// eachRelease runs a check against every release, or skips where git cannot give them.
func eachRelease(t *testing.T, check func(*testing.T, release)) {
	for _, commit := range releases {
		t.Run(commit, func(t *testing.T) {
			if exec.CommandContext(context.Background(), "git", "-C", testbed.Root(), "cat-file", "-e", commit+"^{commit}").Run() != nil {
				t.Skipf("the released commit %s is not here to compare with: this is a source archive or a shallow clone", commit)
			}
			if _, done := built[commit]; !done {
				built[commit] = build(t, commit)
			}
			check(t, built[commit])
		})
	}
}

func build(t *testing.T, commit string) release {
	source := testbed.Must(os.MkdirTemp(filepath.Dir(rig.Program), commit))
	r, archive := release{source, filepath.Join(source, "sketchtap")}, filepath.Join(t.TempDir(), "source.tar")
	rig.Run(t, "git", "-C", testbed.Root(), "archive", "--output", archive, commit)
	rig.Run(t, "tar", "-C", source, "-xf", archive)
	rig.Start(t, "go", "-C", source, "build", "-trimpath", "-o", r.program, "./cmd/sketchtap").Within(buildTime).Result()
	return r
}

// surface is a set of things that a program offers, each in words.
type surface map[string]bool

// expectKept fails for each thing that the release offers and the present program does not.
func expectKept(t *testing.T, r release, offered func(t *testing.T, program string) surface) (released surface) {
	released, present := offered(t, r.program), offered(t, rig.Program)
	if t.Logf("the release has %d", len(released)); len(released) == 0 {
		t.Error("so nothing is guarded")
	}
	for _, thing := range slices.Sorted(maps.Keys(released)) {
		if !present[thing] {
			t.Errorf("released, and now gone: %s", thing)
		}
	}
	return released
}
