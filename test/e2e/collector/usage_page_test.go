package collector_test

import (
	"math"
	"net/http"
	"net/netip"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// reportSteps sends what a live agent had spooled of 22 five-minute steps, of which it missed two. In the nth step of the
// other 20, 192.0.2.1 receives n frames of 1,500 bytes a minute, and sends one. 192.0.2.2 receives one.
func reportSteps(t *testing.T, address string, start time.Time) {
	options := dataplane.DefaultOptions()
	options.Agent = "edge"
	options.Input = "eth0"
	options.Profile.Slots = 64
	options.Profile.Epoch = time.Minute
	options.Accounting = &dataplane.Accounting{List: testbed.Must(query.ParseAccounts("192.0.2.0/24")), Flows: 64, Hosts: 64}
	meter := testbed.Must(dataplane.NewMeter(options))
	client := bus.NewClient(bus.Endpoint{Address: address}, bus.Hello{Agent: options.Agent, Profile: options.Profile})
	defer client.Close()
	testbed.Check(client.Ready(t.Context()))

	var serial uint64
	send := func(src, dst string) {
		serial++
		key := packet.Key{Src: netip.MustParseAddr(src).As16(), Dst: netip.MustParseAddr(dst).As16(), Proto: 17, SrcPort: 4000, DstPort: 5000}
		frame, length := (&synth.Packet{Key: key, Serial: serial, Length: 1486}).AppendFrame(nil, 0, 96)
		var burst packet.Burst
		burst.Add(frame, uint32(length))
		meter.Measure(&burst)
	}
	for minute := range 100 {
		for range 1 + minute/5 {
			send("198.51.100.1", "192.0.2.1")
		}
		send("192.0.2.1", "198.51.100.1")
		send("198.51.100.1", "192.0.2.2")
		missed := 10 * (minute / 50)
		r := meter.Seal(start.Add(time.Duration(minute+missed) * time.Minute))
		r.ID = serial
		r.Taps[0].Since = r.Start.UnixMicro()
		r.Taps[0].Until = r.End.UnixMicro()
		testbed.Check(client.Send(t.Context(), testbed.Must(bus.Pack(r))))
	}
}

func TestTheUsageTab(t *testing.T) {
	t.Parallel()
	const zone = "Asia/Tokyo"
	names := rig.FileWith(t, "192.0.2.0/24,<b>Acme</b>\n")
	b, c := newBrowser(t), rig.StartCollector(t, t.TempDir(), "--names", names)
	tokyo := time.FixedZone(zone, 9*3600)
	now := time.Now().In(tokyo)
	lastMonth := time.Date(now.Year(), now.Month()-1, 1, 0, 0, 0, 0, tokyo) // in UTC it is still the month before
	reportSteps(t, c.Bus, lastMonth)

	testbed.Must(chromedp.Call(b.ctx, emulation.SetTimezoneOverride, emulation.SetTimezoneOverrideParams{TimezoneID: zone}))
	b.do(chromedp.Navigate(c.URL + "/#view=usage&last=this-month"))
	b.shows("#no-usage", "--account")
	b.keep("no-usage")

	b.choose("range", "last-month")
	b.leads("Usage", "192.0.2.1")
	b.shows("td", "1,050")
	b.shows(".percentile.in", "95th in 3.8 kbit/s") // of 20 steps the second highest
	b.shows(".percentile.out", "95th out 200 bit/s")
	b.shows(".legend", "missing")
	b.shows("details td", lastMonth.Format("2006-01-02")+" 00:50:00 to 01:00:00")
	// The line lies at 19 twentieths of the highest step.
	share := b.evaluate(`(a => (a.y + a.height - document.querySelector('.percentile.in line').y1.baseVal.value) / a.height)(document.querySelector('.area').getBBox())`)
	if math.Abs(testbed.Must(strconv.ParseFloat(share, 64))-0.95) > 0.001 {
		t.Errorf("the percentile is drawn at %s of the peak", share)
	}
	_, csv := rig.Fetch(t, http.DefaultClient, b.evaluate(`document.querySelector('[download="usage.csv"]').href`))
	if !strings.Contains(csv, "192.0.2.1,<b>Acme</b>,1050,1050,1050,1575000,") {
		t.Errorf("the CSV is\n%s", csv)
	}
	b.keep("usage")

	b.pick("Usage", "192.0.2.2")
	b.shows(".graphs .wide h2", "192.0.2.2")
	b.choose("group", "name")
	b.shows(".graphs h2", "<b>Acme</b>")
	b.choose("percentile", "50")
	b.shows(".percentile.in", "50th in 2.2 kbit/s")
	b.choose("group", "tap")
	b.leads("Usage", "edge")

	b.do(chromedp.EmulateViewport(390, 800))
	b.choose("group", "host")
	b.leads("Usage", "192.0.2.1")
	b.keep("usage-phone")
	if b.evaluate("document.documentElement.scrollWidth <= 390 && (e => e.scrollWidth <= e.clientWidth)(document.querySelector('.scroll'))") != "true" {
		t.Error("on a phone, some figures are out of sight")
	}
	b.confined(c.URL)
}
