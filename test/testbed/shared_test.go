package testbed

import (
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"testing"
)

// verdict records how a test would have ended.
type verdict struct {
	testing.TB
	outcome string
}

func (v *verdict) end(outcome string) {
	v.outcome = outcome
	runtime.Goexit()
}

func (v *verdict) Fatalf(string, ...any) { v.end("fails") }
func (v *verdict) Skipf(string, ...any)  { v.end("skips") }

func outcomeOf(t *testing.T, test func(testing.TB)) string {
	v := &verdict{TB: t, outcome: "runs"}
	var running sync.WaitGroup
	running.Go(func() { test(v) })
	running.Wait()
	return v.outcome
}

func TestMissingSharedInputsFailOnlyInCI(t *testing.T) {
	parent := t.TempDir()
	write := func(name, text string) {
		path := filepath.Join(parent, name)
		Check(os.MkdirAll(filepath.Dir(path), 0o700))
		Check(os.WriteFile(path, []byte(text), 0o600))
	}
	expect := func(ci, want string) {
		t.Helper()
		t.Setenv("CI", ci)
		for name, test := range map[string]func(testing.TB){
			"Captures": func(t testing.TB) { Captures(t, "") },
			"Field":    func(t testing.TB) { Field(t) },
		} {
			got := outcomeOf(t, test)
			if got != want {
				t.Errorf("with CI=%q, a test that calls %s %s; want that it %s", ci, name, got, want)
			}
		}
	}
	write("repository/go.mod", "")
	t.Chdir(filepath.Join(parent, "repository"))
	expect("", "skips")
	expect("false", "skips")
	expect("true", "fails")

	write("shared/captures/index.tsv", "heading\na.pcap\t\t\t\t\t1\t60\t1\t1\n")
	write("shared/field/a.pcap", "")
	expect("true", "runs")
}
