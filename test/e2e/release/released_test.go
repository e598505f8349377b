package release_test

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// release is a commit that programs may have been written against.
type release struct {
	commit string
	// number counts releases from 1. A test asks a program only for what its release had.
	number int
}

// releases are in order. None is ever taken out.
var releases = []release{{"8aeeaa1", 1}, {"a8d87e3", 2}}

// present is the working tree, which must have all that any release had.
var present = release{"present", len(releases) + 1}

// program builds a release if the cache lacks it, and skips where git cannot give it.
func (r release) program(t *testing.T) string {
	if r == present {
		return rig.Program
	}
	return r.cached(t, "sketchtap", func(source, path string) {
		rig.Start(t, "go", "-C", source, "build", "-trimpath", "-tags", buildTags(), "-ldflags", "-s -w", "-o", path, "./cmd/sketchtap").Within(buildTime).Result()
	})
}

func (r release) startCollector(t *testing.T, data string, args ...string) rig.Collector {
	command := rig.CollectorCommand(data, args...)
	command[0] = r.program(t)
	return rig.AwaitCollector(rig.Start(t, command...))
}

// eachRelease runs a check against every release, side by side.
func eachRelease(t *testing.T, check func(*testing.T, release)) {
	for _, r := range releases {
		t.Run(r.commit, func(t *testing.T) {
			t.Parallel()
			check(t, r)
		})
	}
}

// surface is a set of things that a program offers, each in words.
type surface map[string]bool

// surveyed surveys a release again only after this package has changed.
func (r release) surveyed(t *testing.T, name string, survey func(*testing.T, release) surface) (found surface) {
	if r == present {
		return survey(t, r)
	}
	tests := sha256.New()
	for _, file := range testbed.Must(filepath.Glob("*.go")) {
		tests.Write(testbed.Must(os.ReadFile(file)))
	}
	path := r.cached(t, fmt.Sprintf("%s-%.8x", name, tests.Sum(nil)), func(_, path string) {
		testbed.Check(os.WriteFile(path, testbed.Must(json.Marshal(survey(t, r))), 0o600))
	})
	testbed.Check(json.Unmarshal(testbed.Must(os.ReadFile(path)), &found))
	return found
}

// expectKept fails for each thing that a release offers and the present program does not.
// It surveys each program once, side by side.
func expectKept(t *testing.T, name string, survey func(*testing.T, release) surface) {
	var lock sync.Mutex
	offered := map[release]surface{}
	t.Run("survey", func(t *testing.T) {
		for _, r := range append([]release{present}, releases...) {
			t.Run(r.commit, func(t *testing.T) {
				t.Parallel()
				found := r.surveyed(t, name, survey)
				t.Logf("it offers %d things", len(found))
				if len(found) == 0 {
					t.Error("so nothing is guarded")
				}
				lock.Lock()
				defer lock.Unlock()
				offered[r] = found
			})
		}
	})
	if offered[present] == nil { // its survey has failed or was not run
		return
	}
	for _, r := range releases {
		for _, thing := range slices.Sorted(maps.Keys(offered[r])) {
			if !offered[present][thing] {
				t.Errorf("released in %s, and now gone: %s", r.commit, thing)
			}
		}
	}
}
