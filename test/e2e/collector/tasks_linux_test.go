package collector_test

import (
	"encoding/csv"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func TestAnOperatorsQuestionsOnLiveAgents(t *testing.T) {
	in := startIncident(t)
	scraper := startPrometheus(t, in.url, in.lab.Expose(in.agents[0].Await(`url=(\S+)/metrics`)[1]))
	reflection, _ := in.play()
	for end := time.Now(); rig.Ask[query.Top](t, "query", "top", "--url", in.url).To.Before(end); {
		time.Sleep(200 * time.Millisecond)
	}
	scraper.checkDashboardAndRules(t)
	if ntp := scraper.value(t, `sketchtap_watch_bits_per_second{filter="ntp",bound="estimate"} / ignoring(filter, bound) sketchtap_bits_per_second`); *phase < 10*time.Second && (ntp < 0.15 || ntp > 0.4) {
		t.Errorf("the watched reflection has %v of the bits", ntp)
	}
	for _, agent := range in.agents {
		agent.Stop().Result()
	}
	for _, row := range rig.Ask[query.Top](t, "query", "top", "--url", in.url, "--group", "dst", "--by", "bytes", "--top", "3").Top {
		if !rig.Near(row.Bytes.Value, int(in.bytes[row.Name]), 0.15) {
			t.Errorf("%s was sent %v bytes, and has %+v", row.Name, in.bytes[row.Name], row.Bytes)
		}
	}

	series := rig.Ask[query.Series](t, "query", "series", "--url", in.url, "--last", "15m")
	share := func(at time.Time) float64 { return at.Sub(series.Steps[0].Start).Seconds() / series.Seconds }
	b := newBrowser(t)
	front := func() {
		b.do(chromedp.Navigate(in.url + "/#"))
		b.leads("Top talkers", backup+" Backup") // what fills the link, with no action
	}
	front()
	b.shows("td", "Mbit/s")
	b.keep("front")

	// Who made that spike?
	b.drag(share(reflection.Add(*phase/4)), share(reflection.Add(*phase)))
	b.leads("Destinations", reflected)
	b.choose("dimension", "src-net")
	b.leads("Top talkers", "203.0.113.0/24")
	b.keep("spike")
	b.evaluate("history.go(-2)")
	b.leads("Destinations", "192.0.2.10")

	// One prefix over the last hour.
	b.choose("filter", "dst net 198.51.100.0/24")
	b.choose("range", "1h")
	b.leads("Top talkers", "192.0.2.80")
	b.shows(`a[download][href*="last=1h"]`, "CSV")
	_, table := rig.Fetch(t, http.DefaultClient, b.evaluate(`document.querySelector('a[download]').href`))
	if rows := testbed.Must(csv.NewReader(strings.NewReader(table)).ReadAll()); !slices.Contains(rows[1], "192.0.2.80") || strings.Contains(table, backup) {
		t.Errorf("the CSV is of another view:\n%.500s", table)
	}
	if link := b.evaluate(`document.querySelector('#link').href`); !strings.Contains(link, "filter=dst") || !strings.Contains(link, "from=") {
		t.Errorf("the link is %s", link)
	}

	// SYN flood or reflection?
	front()
	b.pick("Destinations", reflected)
	b.leads("Source ports", "udp 123 (ntp)")
	b.keep("reflection")
	front()
	b.choose("unit", "packets")
	b.leads("TCP flags", "ACK")
	b.pick("Destinations", flooded)
	b.leads("TCP flags", "SYN")
	b.leads("Destination ports", "tcp 25 (smtp)")
	b.keep("flood")

	// Was there an attack?
	front()
	b.shows("svg .event text", "NTP reflection on "+reflected)
	b.click("Attacks")
	b.shows("td", "going on")
	b.shows("th", "Of usual")
	b.shows("td div", "pkt/s")
	b.keep("attacks")
	b.click("SYN flood on " + flooded)
	b.leads("TCP flags", "SYN")
	b.leads("Destinations", flooded)

	// What leaves our own networks?
	front()
	b.choose("dimension", "direction")
	b.shows("td", "internal")
	b.click("out")
	b.leads("Top talkers", "out")

	// Which AS?
	front()
	b.choose("dimension", "src-as")
	b.leads("Top talkers", "AS64496 Example Hosting")
	b.choose("and", "dst-net")
	b.shows(".sankey text", hostileSystem)
	b.shows("td", hostileLabel)
	if b.keep("sankey"); b.evaluate("[window.pwned, document.images.length]") != ",0" {
		t.Error("a name from a file became markup")
	}

	b.do(chromedp.Navigate(in.url + "/#view=host&addr=" + reflected))
	b.leads("Sizes, in", "256-511")
	b.leads("Source ports, out", "tcp 443 (https)")
	b.keep("host")
	b.checkOnAPhone(in.url)
	b.confined(in.url)

	front()
	b.choose("filter", "tcp and prot 53")
	b.shows("mark", "prot 53")
}

func (b *browser) checkOnAPhone(url string) {
	for _, theme := range []string{"dark", "light"} {
		b.do(chromedp.EmulateViewport(1280, 900), chromedp.Navigate(url+"/#theme="+theme))
		b.leads("Top talkers", backup)
		b.keep("front-" + theme)
		b.do(chromedp.EmulateViewport(390, 800, chromedp.EmulateMobile))
		for _, view := range [][2]string{{"", "Top talkers"}, {"flows", "Top flows"}} {
			b.do(chromedp.Navigate(fmt.Sprintf("%s/#view=%s&theme=%s", url, view[0], theme)))
			b.leads(view[1], backup)
			if b.keep("phone-" + view[0] + theme); b.evaluate(`document.documentElement.scrollWidth <= 390 && document.querySelector('td.number').getBoundingClientRect().right <= 390`) != "true" {
				b.t.Errorf("on a phone, the figures of %s are out of sight", view[1])
			}
		}
	}
	b.evaluate(`(scrollTo(0, 300), window.before = document.querySelector('table'), draw(true))`)
	rig.Eventually(b.t, "a refresh", func() bool { return b.evaluate("window.before.isConnected") == "false" })
	if down := b.evaluate("scrollY"); down != "300" {
		b.t.Errorf("a refresh scrolled from 300 to %s", down)
	}
}
