// Package release_test tests what is shipped, and that what was released still works.
package release_test

import (
	"os"
	"testing"

	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func TestMain(m *testing.M) {
	if os.Getenv("CGO_CFLAGS_ALLOW") == "" {
		testbed.Check(os.Setenv("CGO_CFLAGS_ALLOW", "-mrtm")) // for building releases; see the Makefile
	}
	rig.Main(m)
}
