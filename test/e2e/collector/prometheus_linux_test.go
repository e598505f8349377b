package collector_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func shipped(name string) string { return filepath.Join(testbed.Root(), "deploy", name) }

// prometheus is the URL of Debian's, with our rules loaded.
type prometheus string

// unpacked finds a program of the package, or else on the PATH: later releases of Debian have promtool apart.
func unpacked(t *testing.T, name string) string {
	program := filepath.Join(os.Getenv("SKETCHTAP_TEST_PROMETHEUS"), "usr/bin", name)
	if _, err := os.Stat(program); err != nil {
		testbed.Need(t, name)
		return name
	}
	return program
}

func startPrometheus(t *testing.T, targets ...string) prometheus {
	config := rig.FileWith(t, fmt.Sprintf("{global: {scrape_interval: 1s, evaluation_interval: 1s}, rule_files: [%q], scrape_configs: [{job_name: sketchtap, static_configs: [{targets: ['%s']}]}]}",
		shipped("alerts.yml"), strings.ReplaceAll(strings.Join(targets, "', '"), "http://", "")))
	p := rig.Start(t, unpacked(t, "prometheus"), "--config.file", config, "--storage.tsdb.path", t.TempDir(), "--web.listen-address", "127.0.0.1:0")
	p.Await("ready to receive")
	return prometheus("http://" + p.Await(`Listening on" address=(\S+)`)[1])
}

// value waits until a query has a result, and returns the first.
func (p prometheus) value(t *testing.T, expression string) float64 {
	t.Helper()
	var answer struct {
		Data struct {
			Result []struct{ Value [2]json.Number }
		}
	}
	rig.Eventually(t, "a result of "+expression, func() bool {
		status, body := rig.Fetch(t, http.DefaultClient, string(p)+"/api/v1/query?query="+url.QueryEscape(expression))
		if err := json.Unmarshal([]byte(body), &answer); err != nil || status != http.StatusOK {
			t.Fatalf("%s gives %s", expression, body)
		}
		return len(answer.Data.Result) > 0
	})
	return testbed.Must(strconv.ParseFloat(string(answer.Data.Result[0].Value[1]), 64))
}

func (p prometheus) checkDashboardAndRules(t *testing.T) {
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	if testbed.Check(json.Unmarshal(testbed.Must(os.ReadFile(shipped("grafana.json"))), &dashboard)); len(dashboard.Panels) < 10 {
		t.Errorf("the dashboard has %d panels", len(dashboard.Panels))
	}
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			p.value(t, target.Expr)
		}
	}
	rules := string(testbed.Must(os.ReadFile(shipped("alerts.yml"))))
	for _, name := range regexp.MustCompile(`sketchtap_\w+`).FindAllString(rules, -1) {
		p.value(t, name)
	}
	if _, state := rig.Fetch(t, http.DefaultClient, string(p)+"/api/v1/rules"); strings.Count(state, `"health":"ok"`) != strings.Count(rules, "- alert:") {
		t.Errorf("not every rule was evaluated: %s", state)
	}
}

func TestEachAlertFiresOnItsTroubleAndNotBefore(t *testing.T) {
	t.Parallel()
	rig.Run(t, unpacked(t, "promtool"), "test", "rules", "testdata/alerts.yml")
}
