package collector_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/sketchtap/sketchtap/test/rig"
)

func TestThePageLinksToAnEventsCapture(t *testing.T) {
	if testing.Short() {
		t.Skip("it needs a browser of its own")
	}
	t.Parallel()
	c := rig.StartCollector(t, t.TempDir())
	file := rig.Generate(t, eventful(600_000), 96)[0]
	rig.StartAgent(t, "--input", "pcap:"+file, "--collector", c.Bus, "--protect", "192.0.2.0/24", "--max-pps", "300", "--event-capture").Result()
	b := newBrowser(t)
	b.do(chromedp.Navigate(c.URL + "/#last=all"))
	b.click("Attacks")
	b.shows(`a[download$=".pcapng"]`, "pcapng")
	b.keep("capture")
	status, body := rig.Fetch(t, http.DefaultClient, b.evaluate(`document.querySelector('a[download$=".pcapng"]').href`))
	if status != http.StatusOK || !strings.HasPrefix(body, "\n\r\r\n") || len(body) < 10_000 {
		t.Errorf("the download has status %d, and %d bytes", status, len(body))
	}
}
