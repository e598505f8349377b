package accuracy_test

import (
	"encoding/xml"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// evaluate returns the files that were written, and the warnings.
func evaluate(t *testing.T, args ...string) (files map[string]string, warnings string) {
	t.Helper()
	out := t.TempDir()
	p := rig.Start(t, append([]string{rig.Program, "eval", "--out", out}, args...)...)
	p.Result()
	files = map[string]string{}
	for _, entry := range testbed.Must(os.ReadDir(out)) {
		name, data := entry.Name(), testbed.Must(os.ReadFile(filepath.Join(out, entry.Name())))
		files[name] = string(data)
		if filepath.Ext(name) == ".svg" && xml.Unmarshal(data, new(struct{})) != nil || filepath.Ext(name) != ".html" && strings.Contains(files[name], "NaN") {
			t.Errorf("%v: %s is damaged", args, name)
		}
	}
	return files, p.Log.String()
}

func TestEvalIsRepeatable(t *testing.T) {
	rig.Background(t)
	first, _ := evaluate(t, "--packets", "20000")
	alone, _ := evaluate(t, "--packets", "20000", "samplers")
	other, _ := evaluate(t, "--packets", "20000", "samplers", "--seed", "2")
	t.Run("every file", func(t *testing.T) {
		testbed.Long(t)
		second, _ := evaluate(t, "--packets", "20000")
		for name := range first {
			if first[name] != second[name] {
				t.Errorf("%s differs between two runs", name)
			}
		}
	})
	if csv := first["samplers.csv"]; csv != alone["samplers.csv"] || csv == other["samplers.csv"] || alone["aroma.csv"] != "" {
		t.Error("an experiment should depend on its seed, and not on the others")
	}
	if page := first["report.html"]; len(first) < 40 || !strings.Contains(page, "synthetic") || !strings.Contains(page, "Skipped 3 layers: that needs 185000 packets") {
		t.Errorf("there are %d files, or the report leaves something unsaid", len(first))
	}
}

func TestEvalOnPublicCaptures(t *testing.T) {
	rig.Background(t)
	for i, capture := range testbed.Captures(t, "traffic/") {
		if testing.Short() && i%3 != 0 {
			continue
		}
		files, warnings := evaluate(t, "--input", capture.Path)
		skipped := strings.Contains(warnings, "experiment=summaries packets_needed=10000") && strings.Contains(files["report.html"], "it needs 10000 IP packets")
		if skipped != (capture.Packets < 10_000) || skipped != (files["summaries.csv"] == "") || files["aroma.csv"] == "" || strings.Contains(files["report.html"], "synthetic") {
			t.Errorf("%s: %d files; %s", capture.Name, len(files), warnings)
		}
	}
}

func TestRecommendedFlagsMeetTheTarget(t *testing.T) {
	rig.Background(t)
	traffic := rig.Packets(1_000_000)
	file, truth := rig.Generate(t, traffic, 96)[0], traffic.Truth()
	flags := strings.Fields(rig.Run(t, rig.Program, "eval", "--recommend", file, "--error", "0.05"))
	answer := rig.Ask[query.Top](t, append([]string{"analyze", file, "--query", "top", "--source", "sampler", "--top", "1000"}, flags...)...)
	var squares, large float64
	for _, flow := range answer.Top {
		if size := float64(truth[flow.Key()].Packets); size >= 1000 {
			relative := flow.Packets.Value/size - 1
			squares, large = squares+relative*relative, large+1
		}
	}
	// A setting that is far too good is not the cheapest.
	if rms := math.Sqrt(squares / large); !(rms > 0.015 && rms < 0.06) || flags[1] == "random" {
		t.Errorf("%v errs by %v on %v flows", flags, rms, large)
	}
	tiny := rig.Start(t, rig.Program, "eval", "--recommend", rig.Generate(t, rig.Packets(50), 96)[0])
	if tiny.Status() != 1 || !strings.Contains(tiny.Log.String(), "needs 1000 IP packets") {
		t.Errorf("a tiny capture gave %s", tiny.Log.String())
	}
}
