package collector

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/estimate/billing"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func (h *harness) account() {
	h.measuring.Profile.Slots = 64
	h.measuring.Accounting = &dataplane.Accounting{List: testbed.Accounts("192.0.2.0/24"), Flows: 64}
}

// isNearly allows for the packets that two live taps may have put in different epochs.
func isNearly(got interval.Estimate, want float64) bool {
	return got.Value == want && got.High == want && got.Low >= 0.997*want-1
}

// expectUsage holds a host to the packets that it received in a range, and returns its row.
func (h *harness) expectUsage(parameters, host string, packets float64) (billing.Row, query.Usage) {
	h.t.Helper()
	got := answer[query.Usage](h, "usage?"+parameters)
	i := slices.IndexFunc(got.Usage, func(r billing.Row) bool { return r.Name == host })
	if i < 0 || !isNearly(got.Usage[i].In.Packets, packets) {
		h.t.Fatalf("after %v, %q: want %v packets for %s in %+v", time.Since(began), parameters, packets, host, got)
	}
	return got.Usage[i], got
}

func TestUsageIsRevisedByLateReportsAndOutlastsAllElse(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.account()
		h.start()
		shared, own := flow{"198.51.100.1", "192.0.2.80", 2}, flow{"198.51.100.1", "192.0.2.81", 1}
		edge, core := h.runAgent("edge", shared), h.runAgent("core", shared, own)
		h.pass(4 * time.Minute)
		core.running = false
		h.pass(2 * time.Minute)
		h.expectUsage("", "192.0.2.80", 720)
		h.expectUsage(between(55*time.Second, 325*time.Second), "192.0.2.80", 560)
		h.expectUsage("agent=core", "192.0.2.80", 480)
		row, got := h.expectUsage("", "192.0.2.81", 240)
		if row.MissingSeconds != 120 || row.In.Percentile != interval.Exactly(8*frameBytes) || !slices.Equal(got.Missing, []billing.Gap{{Tap: "core", From: began.Add(4 * time.Minute), To: began.Add(6 * time.Minute)}}) {
			t.Errorf("with core silent: %+v", got)
		}

		edge.running = false
		for at := 4 * time.Minute; at < 6*time.Minute; at += epoch {
			core.publish(core.measure(began.Add(at), shared, own))
		}
		for _, wait := range []time.Duration{0, 10 * time.Minute} {
			h.hurry(wait)
			h.expectUsage("", "192.0.2.80", 720)
			h.expectUsage("", "192.0.2.81", 360)
			h.expectUsage("group=tap", "core", 1080)
		}

		h.restart(100 * day)
		h.pass(10 * time.Second)
		h.expectFrames("", 0)
		row, got = h.expectUsage("month=2026-03&zone=Europe/Berlin", "192.0.2.80", 720)
		if month := 31*day - time.Hour; !isNearly(row.In.Bytes, 720*frameBytes) || row.MissingSeconds != month.Seconds()-360 {
			t.Errorf("after 100 days: %+v", got)
		}
		_, got = h.expectUsage(between(time.Minute, 2*time.Minute), "192.0.2.80", 600)
		if !strings.Contains(strings.Join(got.Notes, "\n"), "widened") {
			t.Errorf("a part of a step has the notes %q", got.Notes)
		}

		h.stop()
		h.config.RetainUsage = 40 * day
		if err := h.tryStart(); err == nil || !strings.Contains(err.Error(), "--force") {
			t.Errorf("a slip in --retain-usage gives %v", err)
		}
		h.config.RetainUsage = 0
		h.restart(299 * day)
		h.expectUsage("", "192.0.2.80", 720)
		h.restart(2 * day)
		if got := answer[query.Usage](h, "usage"); !got.NoData {
			t.Errorf("after 401 days: %+v", got)
		}
	})
}

func TestDevicesGiveUsageToo(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.listenForDevices()
		h.config.Accounts = testbed.Accounts("192.0.2.0/25")
		h.start()
		router, sampler := h.newDevice("203.0.113.1"), h.newDevice("203.0.113.2")
		for range 6 {
			h.pass(time.Minute)
			router.sendNetFlow(flow{"198.51.100.1", "192.0.2.80", 10}, 10*time.Second)
			sampler.sendSFlow(flow{"198.51.100.1", "192.0.2.80", 1000}, 100)
		}
		h.pass(time.Minute)
		h.expectUsage("source=netflow", "192.0.2.80", 600)
		got := answer[query.Usage](h, "usage?source=sflow")
		if packets := got.Usage[0].In.Packets; packets.Value != 6000 || packets.Low > 5000 || packets.High < 7000 || got.Usage[0].Out.Packets.High == 0 || got.Deduplicated {
			t.Errorf("sFlow gives %+v", got)
		}
	})
}

func TestUsageIsWorkedOutFromRecordsWhereNoneWasKept(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.listenForDevices()
		h.start()
		h.pass(time.Minute)
		h.newDevice("203.0.113.1").sendNetFlow(flow{"198.51.100.1", "192.0.2.80", 10}, 10*time.Second)
		h.expectUsage("prefix=192.0.2.0/24", "192.0.2.80", 100)
		if got := answer[query.Usage](h, "usage"); !got.NoData || !strings.Contains(strings.Join(got.Notes, ""), "--account") {
			t.Errorf("with nothing to go by: %+v", got)
		}
		testbed.Check(h.collector.store.NoteAccounted(t.Context(), []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}))
		h.expectUsage("", "192.0.2.80", 100)
	})
}
