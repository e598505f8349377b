package attacks_test

import (
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// startAlertmanager serves on the lab's loopback, and asks for a password.
func startAlertmanager(t *testing.T, lab *rig.Lab) (active func() []map[string]string) {
	bin := filepath.Join(os.Getenv("SKETCHTAP_TEST_ALERTMANAGER"), "usr/bin")
	if _, err := os.Stat(filepath.Join(bin, "amtool")); err != nil {
		testbed.Unavailable(t, "prometheus-alertmanager")
	}
	testbed.Need(t, "unshare", "mount")
	const hashOfPassword = "$2b$04$abcdefghijklmnopqrstuuLZYjhNQAOdpbzt4WxWlUHjv1wsyH5DG"
	// Debian's build reads its templates from /usr/share, so it gets the package's there, in a mount namespace of its own.
	lab.Start("unshare", "--mount", "sh", "-c", `mount --bind "$0" /usr/share && exec "$@"`, filepath.Join(bin, "../share"),
		filepath.Join(bin, "prometheus-alertmanager"), "--web.listen-address", "127.0.0.1:9093", "--cluster.listen-address", "", "--storage.path", t.TempDir(),
		"--config.file", rig.FileWith(t, "{route: {receiver: nobody}, receivers: [{name: nobody}]}"),
		"--web.config.file", rig.FileWith(t, "basic_auth_users: {sketchtap: '"+hashOfPassword+"'}")).Await("Listening on")
	return func() (labels []map[string]string) {
		time.Sleep(200 * time.Millisecond)
		var alerts []struct{ Labels map[string]string }
		listed := lab.Start(filepath.Join(bin, "amtool"), "--alertmanager.url", "http://sketchtap:s3cret@127.0.0.1:9093", "-o", "json", "alert", "query").Result()
		testbed.Check(json.Unmarshal([]byte(listed), &alerts))
		for _, alert := range alerts {
			labels = append(labels, alert.Labels)
		}
		return labels
	}
}

func TestAlertmanagerTakesAnAlertAndItsEnd(t *testing.T) {
	t.Parallel()
	lab := rig.NewLab(t, 1)
	active := startAlertmanager(t, lab)
	credentials := &http.Request{Header: http.Header{}}
	credentials.SetBasicAuth("sketchtap", "s3cret")
	secret := credentials.Header.Get("Authorization")
	command := []string{
		rig.Program, "agent", "--input", "packet:tap", "--slots", "256", "--protect", "192.0.2.0/24", "--max-pps", "1k", "--event-hold", "3s",
		"--webhook", "http://127.0.0.1:9093", "--webhook-format", "alertmanager", "--webhook-header", "Authorization: " + secret,
	}
	agent := lab.Start(command...)
	agent.Await("msg=measuring")
	play(lab, framesOf(3000, attacker(false).Attacks()[0].Frame), 4000, oneWire, never)
	var alerts []map[string]string
	rig.Eventually(t, "the alert", func() bool {
		alerts = active()
		return len(alerts) > 0
	})
	if len(alerts) != 1 || alerts[0]["alertname"] != "SketchtapAttack" || alerts[0]["victim"] != "192.0.2.80" {
		t.Errorf("Alertmanager has %v", alerts)
	}
	rig.Eventually(t, "its end", func() bool { return len(active()) == 0 })
	printed := agent.Stop().Result() + agent.Log.String() + rig.Run(t, append(command, "--dump")...)
	if strings.Contains(printed, secret) || strings.Contains(printed, "9093") || strings.Contains(printed, "level=ERROR") {
		t.Errorf("the agent printed\n%s", printed)
	}
}
