package collector_test

import (
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func TestThePageShowsAnUnknownEventAsUnknown(t *testing.T) {
	if testing.Short() {
		t.Skip("it needs a browser of its own")
	}
	t.Parallel()
	c := rig.StartCollector(t, t.TempDir())
	rig.ReplayTaps(t, c.Bus, rig.Generate(t, rig.Packets(1000), 96))
	conn := testbed.Must(nats.Connect(c.Bus))
	defer conn.Close()
	long := time.Unix(1e9, 0).UTC()
	finding := detect.Finding{Event: detect.Event{
		ID: "00000000000000aa", State: detect.Unknown, Victim: "192.0.2.80", Direction: detect.Inbound, Kind: "SYN flood",
		Start: long, Last: long.Add(time.Minute), Sources: []detect.Part{}, FoundBy: []string{"edge"},
	}}
	testbed.Must(conn.Request("sketchtap.event."+finding.ID, finding.Marshal(), rig.Patience))
	b := newBrowser(t)
	b.do(chromedp.Navigate(c.URL + "/#last=all"))
	b.click("Attacks")
	b.shows("td b.bad", "unknown")
}
