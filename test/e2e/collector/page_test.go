package collector_test

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"

	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

type browser struct {
	t   *testing.T
	ctx context.Context

	lock               sync.Mutex
	requests, troubles []string
}

func newBrowser(t *testing.T) *browser {
	testbed.Need(t, "chromium")
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath("chromium"), chromedp.WindowSize(1280, 900),
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true), chromedp.Flag("no-sandbox", os.Geteuid() == 0),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"), chromedp.WSURLReadTimeout(rig.Patience))
	ctx, cancelBrowser := chromedp.NewExecAllocator(context.Background(), options...)
	ctx, cancelTab := chromedp.NewContext(ctx)
	t.Cleanup(func() { cancelTab(); cancelBrowser() })
	b := &browser{t: t, ctx: ctx}
	requests, messages := chromedp.Events(ctx, network.RequestWillBeSent), chromedp.Console(ctx)
	note := func(list *[]string, text string) {
		b.lock.Lock()
		defer b.lock.Unlock()
		*list = append(*list, text)
	}
	go func() {
		for event, err := range requests {
			if err == nil {
				note(&b.requests, event.Request.URL)
			}
		}
	}()
	go func() { // exceptions, and whatever the content security policy refuses
		for message, err := range messages {
			if err == nil {
				note(&b.troubles, message.Text)
			}
		}
	}()
	return b
}

func (b *browser) do(actions ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	if err := chromedp.Do(b.ctx, actions...); err != nil {
		b.t.Fatal(err)
	}
}

func (b *browser) evaluate(expression string) string {
	return testbed.Must(chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+expression+")")))
}

// shows waits until the view is drawn, and an element has the text.
func (b *browser) shows(selector, text string) {
	b.t.Helper()
	arguments := testbed.Must(json.Marshal([]string{"main[aria-busy=false] " + selector, text}))
	rig.Eventually(b.t, selector+" with "+text, func() bool {
		return b.evaluate(fmt.Sprintf(`(([s, t]) => [...document.querySelectorAll(s)].some(e => e.textContent.includes(t)))(%s)`, arguments)) == "true"
	})
}

func (b *browser) click(link string) {
	b.t.Helper()
	b.do(chromedp.Click(chromedp.Search(fmt.Sprintf(`(//a[text()=%q])[1]`, link))))
}

func (b *browser) choose(name, value string) {
	b.t.Helper()
	b.evaluate(fmt.Sprintf(`(e => { e.value = %q; e.dispatchEvent(new Event('change')) })(document.querySelector('[name=%s]'))`, value, name))
}

// keep saves a screenshot, if SKETCHTAP_SCREENSHOTS names a directory.
func (b *browser) keep(name string) {
	if directory := os.Getenv("SKETCHTAP_SCREENSHOTS"); directory != "" {
		png := testbed.Must(chromedp.Run(b.ctx, chromedp.FullScreenshot(100)))
		testbed.Check(os.WriteFile(filepath.Join(directory, name+".png"), png, 0o600))
	}
}

// tour visits every tab, and follows the scanner to its flows.
func (b *browser) tour(prefix string) {
	b.t.Helper()
	for _, stop := range [][3]string{
		{"Overview", "svg path.once", ""}, {"Flows", "td", synth.Flooder.String()}, {"Prefixes", ".depth1", "/16"},
		{"Sizes", "svg .bar", "flows of 1 to 1 packets"}, {"Changes", "th", "Before"}, {"Agents", "td", "replay"}, {"Hosts", "td", synth.Victim.String()},
	} {
		b.click(stop[0])
		b.shows(stop[1], stop[2])
		if alert := b.evaluate(`document.querySelector('[role=alert]')?.textContent`); alert != "undefined" {
			b.t.Errorf("%s: %s", stop[0], alert)
		}
		b.keep(prefix + strings.ToLower(stop[0]))
	}
	b.click(synth.Scanner.String())
	b.shows("td", "54321 → 23")
}

// confined checks that nothing went wrong, and that only addresses with the prefix were asked for.
func (b *browser) confined(prefix string) {
	b.lock.Lock()
	defer b.lock.Unlock()
	outside := slices.DeleteFunc(slices.Clone(b.requests), func(url string) bool { return strings.HasPrefix(url, prefix) || strings.HasPrefix(url, "data:") })
	if len(outside)+len(b.troubles) > 0 || len(b.requests) == 0 {
		b.t.Errorf("outside requests: %q; errors: %q", outside, b.troubles)
	}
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
	b.tour("")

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
	b.shows("td", "sampler")
	b.click("seen by")
	b.shows("td.name", "tap")
	b.keep("flow")

	b.click("Overview")
	b.shows("svg .zoom", "")
	b.keep("dark")
	b.do(chromedp.Click(chromedp.CSS("svg .zoom")))
	rig.Eventually(t, "one step", func() bool { return b.evaluate("document.querySelectorAll('.zoom').length") == "1" })
	b.choose("range", "5m")
	rig.Eventually(t, "the range in the URL", func() bool { return strings.HasSuffix(b.evaluate("location.hash"), "last=5m") })

	rig.StartAgent(t, "--name", hostileName, "--input", "pcap:"+captures[0], "--collector", c.Bus).Result()
	b.click("Agents")
	b.shows("td", hostileName)
	b.keep("names")
	if b.evaluate("[window.pwned, document.images.length]") != ",0" {
		t.Error("an agent's name became markup")
	}
	b.confined(c.URL)
}

func TestThePageAsOneFile(t *testing.T) {
	t.Parallel()
	b, page, captures := newBrowser(t), filepath.Join(t.TempDir(), "report.html"), rig.Generate(t, eventful(300_000), 96)
	hostile := filepath.Join(t.TempDir(), "<!--<script>{{script}}.pcap")
	testbed.Check(os.Symlink(captures[0], hostile))
	rig.Run(t, rig.Program, "analyze", "--rate", "100", "--html", page, hostile, captures[1], captures[2])
	b.do(chromedp.Navigate("file://" + page))
	b.tour("file-")
	b.confined("file://" + page)
}
