package release_test

import (
	"bytes"
	"encoding/json"
	"go/token"
	"go/types"
	"maps"
	"os"
	"regexp"
	"slices"
	"testing"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/gcexportdata"
	"golang.org/x/tools/go/packages"

	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

const module = "github.com/sketchtap/sketchtap"

var unreleased = regexp.MustCompile(`/(internal|test)(/|$)`)

// exported returns the export data of a tree's public packages, as JSON by import path.
func exported(t *testing.T, source, tags string) []byte {
	config := packages.Config{Mode: packages.NeedName | packages.NeedTypes, Dir: source, BuildFlags: []string{"-trimpath", "-tags", tags}, Fset: token.NewFileSet()}
	var public []string
	for _, p := range testbed.Must(packages.Load(&packages.Config{Mode: packages.NeedName, Dir: source}, "./...")) {
		if p.Name != "main" && !unreleased.MatchString(p.PkgPath) {
			public = append(public, p.PkgPath)
		}
	}
	byPath := map[string][]byte{}
	for _, p := range testbed.Must(packages.Load(&config, public...)) {
		if len(p.Errors) > 0 {
			t.Fatalf("%s: %v", p.PkgPath, p.Errors)
		}
		var data bytes.Buffer
		testbed.Check(gcexportdata.Write(&data, config.Fset, p.Types))
		byPath[p.PkgPath] = data.Bytes()
	}
	return testbed.Must(json.Marshal(byPath))
}

func readAPI(t *testing.T, data []byte) *apidiff.Module {
	var byPath map[string][]byte
	testbed.Check(json.Unmarshal(data, &byPath))
	if len(byPath) == 0 {
		t.Fatal("there is no public package, so nothing is guarded")
	}
	api, files, imports := &apidiff.Module{Path: module}, token.NewFileSet(), map[string]*types.Package{}
	for _, path := range slices.Sorted(maps.Keys(byPath)) {
		api.Packages = append(api.Packages, testbed.Must(gcexportdata.Read(bytes.NewReader(byPath[path]), files, imports, path)))
	}
	return api
}

func TestTheGoAPIIsKept(t *testing.T) {
	t.Parallel()
	for name, tags := range map[string]string{"plain": "", "dpdk": "dpdk"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			if tags != "" {
				rig.NeedDPDK(t)
			}
			now := exported(t, testbed.Root(), tags)
			eachRelease(t, func(t *testing.T, r release) {
				path := r.cached(t, "api-"+name, func(source, path string) {
					testbed.Check(os.WriteFile(path, exported(t, source, tags), 0o600))
				})
				released := testbed.Must(os.ReadFile(path))
				for _, change := range apidiff.ModuleChanges(readAPI(t, released), readAPI(t, now)).Changes {
					if !change.Compatible {
						t.Error(change.Message)
					}
				}
			})
		})
	}
}
