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

	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"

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

// pick clicks in the row of a card's table that has the text, beside its link.
func (b *browser) pick(card, text string) {
	b.t.Helper()
	b.do(chromedp.Click(chromedp.Search(fmt.Sprintf(`(//section[h2/text()=%q]//tr[contains(., %q)]/td[2])[1]`, card, text))))
}

// leads waits until the first row of a card's table has the text.
func (b *browser) leads(card, text string) {
	b.t.Helper()
	path := fmt.Sprintf(`string(//main[@aria-busy="false"]//section[h2/text()=%q]//tbody/tr[1])`, card)
	rig.Eventually(b.t, card+" to begin with "+text, func() bool {
		return strings.Contains(b.evaluate(fmt.Sprintf(`document.evaluate(%q, document).stringValue`, path)), text)
	})
}

// drag goes over the graph with the mouse, between two shares of its time.
func (b *browser) drag(from, to float64) {
	b.t.Helper()
	var box struct{ X, Y, Width, Height float64 }
	testbed.Check(json.Unmarshal([]byte(b.evaluate(`JSON.stringify(document.querySelector('.stack .total').getBoundingClientRect())`)), &box))
	for i, kind := range []input.DispatchMouseEventType{input.DispatchMouseEventTypeMousePressed, input.DispatchMouseEventTypeMouseMoved, input.DispatchMouseEventTypeMouseReleased} {
		b.do(chromedp.MouseEvent(kind, box.X+box.Width*[]float64{from, to, to}[i], box.Y+box.Height/2, chromedp.ButtonLeft))
	}
	b.do(chromedp.MouseEvent(input.DispatchMouseEventTypeMouseMoved, 0, 0))
}

// keep saves a screenshot, if SKETCHTAP_SCREENSHOTS names a directory.
func (b *browser) keep(name string) {
	if directory := os.Getenv("SKETCHTAP_SCREENSHOTS"); directory != "" {
		png := testbed.Must(chromedp.Run(b.ctx, chromedp.FullScreenshot(100)))
		testbed.Check(os.WriteFile(filepath.Join(directory, name+".png"), png, 0o600))
	}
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
