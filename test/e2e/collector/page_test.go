package collector_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// tour visits every tab, and follows the scanner to its flows.
func (b *browser) tour(prefix string) {
	b.t.Helper()
	for _, stop := range [][3]string{
		{"Traffic", "svg .layer", ""}, {"Flows", "td", synth.Flooder.String()}, {"Prefixes", ".depth1", "/16"},
		{"Sizes", "svg .bar", "flows of 1 to 1 packets"}, {"Changes", "td", "pkt/s"}, {"Paths", ".map .heavy", "% lost"}, {"Agents", "td", "replay"}, {"Scans", "td", synth.Victim.String()},
	} {
		b.click(stop[0])
		b.shows(stop[1], stop[2])
		if alert := b.evaluate(`document.querySelector('[role=alert]')?.textContent`); alert != "undefined" {
			b.t.Errorf("%s: %s", stop[0], alert)
		}
		b.keep(prefix + strings.ToLower(stop[0]))
	}
	if b.click(synth.Scanner.String()); prefix == "" {
		b.shows("td", "tcp 23 (telnet)")
		b.checkDownloads()
		b.keep("host")
		b.click("its flows")
	} else {
		b.leads("Records", "54321 → 23")
		b.keep(prefix + "host")
	}
	b.shows("td", "54321 → 23")
}

// checkDownloads is for the scanner's page, which shows few of its records and links to all.
func (b *browser) checkDownloads() {
	b.t.Helper()
	b.leads("Records", "54321 → 23")
	download := func(format string) string {
		_, body := rig.Fetch(b.t, http.DefaultClient, b.evaluate(fmt.Sprintf(`document.querySelector('[download="records.%s"]').href`, format)))
		return body
	}
	rows := len(rig.Decode[query.Records](b.t, download("json")).Records)
	if rows < 1000 || strings.Count(download("csv"), ","+synth.Scanner.String()+",") != rows || !strings.HasSuffix(download("parquet"), "PAR1") {
		b.t.Errorf("the downloads differ, or have only %d records", rows)
	}
}

// checkAbsences asks for traffic that has no record, and for a range that has no Report.
func (b *browser) checkAbsences(url string) {
	b.t.Helper()
	b.do(chromedp.Navigate(url + "/#filter=host+192.0.2.99"))
	b.shows("p", "could match and have escaped sampling")
	b.keep("unmatched")

	b.do(chromedp.Navigate(url + "/#from=1000&to=2000"))
	b.shows(".tiles", "no data")
	b.shows("p", "No data in this range")
	b.keep("no-data")
	if text := b.evaluate(`document.querySelector('main').innerText`); strings.Contains(text, "exact") || strings.Contains(text, "0 bit/s") {
		b.t.Errorf("a range with no data shows %s", text)
	}
	b.do(chromedp.Navigate(url + "/#"))
	b.shows(".tiles", "bit/s")
}

func TestThePageAgainstALiveCollector(t *testing.T) {
	t.Parallel()
	b, c := newBrowser(t), rig.StartCollector(t, t.TempDir())
	b.do(chromedp.Navigate(c.URL))
	b.shows("#empty", "--collector "+c.Bus)
	b.keep("empty")

	captures := rig.Generate(t, eventful(600_000), 96)
	rig.ReplayTaps(t, c.Bus, captures, "--rate", "100", "--sketch", "countmin")
	b.shows(".tiles", "Packets") // by itself
	b.click("Changes")
	b.shows("p", "No data in the earlier range")
	b.choose("range", "all")
	b.shows("td", "pkt/s")
	b.tour("")

	b.click("Paths")
	b.pick("Hops", "tap2 → tap3")
	b.shows(`svg[aria-label="Loss over time"] .once`, "")
	b.keep("hop")
	b.evaluate("history.go(-2)")
	b.shows("td", "54321 → 23")

	// The URL alone brings the view back, in the dark too.
	b.do(chromedp.Click(chromedp.CSS("#theme")))
	b.do(chromedp.Reload())
	b.shows("td", "54321 → 23")
	if background := b.evaluate("getComputedStyle(document.body).backgroundColor"); background != "rgb(15, 18, 24)" {
		t.Errorf("the dark page is %s", background)
	}
	b.choose("prefix", synth.Flooder.String())
	b.shows("td", "123 → 53")
	b.choose("source", "countmin")
	b.shows(".note", "not de-duplicated: with countmin")
	b.choose("source", "auto")
	b.shows("td", "sampl")
	b.click("seen by")
	b.shows("td.name", "tap")
	b.keep("flow")

	b.checkAbsences(c.URL)

	rig.StartAgent(t, "--name", hostileName, "--input", "pcap:"+captures[0], "--collector", c.Bus).Result()
	b.click("Agents")
	b.shows("td", hostileName)
	b.keep("names")
	b.click("Paths")
	b.shows(".map .tap", hostileName)
	if b.evaluate("[window.pwned, document.images.length]") != ",0" {
		t.Error("an agent's name became markup")
	}
	b.confined(c.URL)
}

func TestThePageAsOneFile(t *testing.T) {
	rig.Background(t)
	b, page, captures := newBrowser(t), filepath.Join(t.TempDir(), "report.html"), rig.Generate(t, eventful(300_000), 96)
	hostile := filepath.Join(t.TempDir(), "<!--<script>{{script}}.pcap")
	testbed.Check(os.Symlink(captures[0], hostile))
	rig.Run(t, rig.Program, "analyze", "--rate", "100", "--account", "192.0.2.0/24", "--html", page, hostile, captures[1], captures[2])
	b.do(chromedp.Navigate("file://" + page))
	b.tour("file-")
	b.click("Usage")
	b.leads("Usage", "192.0.2.")
	b.shows(".percentile.in", "95th in")
	b.keep("file-usage")
	b.confined("file://" + page)
}
