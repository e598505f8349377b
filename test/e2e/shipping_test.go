package e2e

import (
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/sketchtap/sketchtap/test/testbed"
)

func TestTheExampleConfigsAreValid(t *testing.T) {
	t.Parallel()
	for _, command := range []string{"agent", "collector"} {
		run(t, sketchtap, command, "--check", "--config", filepath.Join(testbed.Root(), "deploy", command+".yaml"))
	}
}

func TestManPagesHaveEveryFlag(t *testing.T) {
	t.Parallel()
	testbed.Need(t, "groff")
	directory := t.TempDir()
	run(t, sketchtap, "man", directory)
	for _, command := range []string{"agent", "collector", "query top", "tofino tables"} {
		groff := start(t, "groff", "-man", "-ww", "-Tascii", "-P-cbou", filepath.Join(directory, "sketchtap-"+strings.ReplaceAll(command, " ", "-")+".1"))
		page, help := groff.result(), run(t, append([]string{sketchtap, "help"}, strings.Fields(command)...)...)
		flags := regexp.MustCompile(`(?m)^      (--\S+)`).FindAllStringSubmatch(help, -1)
		if len(flags) == 0 || groff.stderr.String() != "" {
			t.Errorf("%s has %d flags, and groff says %q", command, len(flags), groff.stderr.String())
		}
		for _, flag := range flags {
			if !strings.Contains(page, "\n       "+flag[1]) {
				t.Errorf("the page of %s lacks %s", command, flag[1])
			}
		}
	}
}
