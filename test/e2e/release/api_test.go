package release_test

import (
	"regexp"
	"testing"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"

	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

const module = "github.com/sketchtap/sketchtap"

var unreleased = regexp.MustCompile(`/(internal|test)(/|$)`)

func exported(t *testing.T, source, tags string) *apidiff.Module {
	config := packages.Config{Mode: packages.NeedName | packages.NeedTypes, Dir: source, BuildFlags: []string{"-trimpath", "-tags", tags}}
	var public []string
	for _, p := range testbed.Must(packages.Load(&packages.Config{Mode: packages.NeedName, Dir: source}, "./...")) {
		if p.Name != "main" && !unreleased.MatchString(p.PkgPath) {
			public = append(public, p.PkgPath)
		}
	}
	api := &apidiff.Module{Path: module}
	for _, p := range testbed.Must(packages.Load(&config, public...)) {
		if len(p.Errors) > 0 {
			t.Fatalf("%s: %v", p.PkgPath, p.Errors)
		}
		api.Packages = append(api.Packages, p.Types)
	}
	return api
}

func TestTheGoAPIIsKept(t *testing.T) {
	eachRelease(t, func(t *testing.T, r release) {
		for _, tags := range []string{"", "dpdk"} {
			if tags != "" {
				rig.NeedDPDK(t)
			}
			for _, change := range apidiff.ModuleChanges(exported(t, r.source, tags), exported(t, testbed.Root(), tags)).Changes {
				if !change.Compatible {
					t.Errorf("with the tags %q: %s", tags, change.Message)
				}
			}
		}
	})
}
