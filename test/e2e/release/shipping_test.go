package release_test

import (
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func TestTheExampleConfigsAreValid(t *testing.T) {
	t.Parallel()
	for _, command := range []string{"agent", "collector"} {
		rig.Run(t, rig.Program, command, "--check", "--config", filepath.Join(testbed.Root(), "deploy", command+".yaml"))
	}
}

func TestManPagesHaveEveryFlag(t *testing.T) {
	t.Parallel()
	testbed.Need(t, "groff")
	directory := t.TempDir()
	rig.Run(t, rig.Program, "man", directory)
	for _, command := range []string{"agent", "collector", "query top", "tofino tables"} {
		groff := rig.Start(t, "groff", "-man", "-ww", "-Tascii", "-P-cbou", filepath.Join(directory, "sketchtap-"+strings.ReplaceAll(command, " ", "-")+".1"))
		page, help := groff.Result(), rig.Run(t, append([]string{rig.Program, "help"}, strings.Fields(command)...)...)
		flags := regexp.MustCompile(`(?m)^      (--\S+)`).FindAllStringSubmatch(help, -1)
		if len(flags) == 0 || groff.Log.String() != "" {
			t.Errorf("%s has %d flags, and groff says %q", command, len(flags), groff.Log.String())
		}
		for _, flag := range flags {
			if !strings.Contains(page, "\n       "+flag[1]) {
				t.Errorf("the page of %s lacks %s", command, flag[1])
			}
		}
	}
}
