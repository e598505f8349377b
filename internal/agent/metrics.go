package agent

import (
	"context"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/service/httpserve"
	"github.com/sketchtap/sketchtap/internal/service/metrics"
)

func (a *agent) serveMetrics(ctx context.Context) error {
	server, err := httpserve.Listen(ctx, a.config.Metrics)
	if err != nil {
		return fmt.Errorf("--metrics: %w", err)
	}
	mux, load := http.NewServeMux(), &loadMeter{since: time.Now(), busy: map[*queue]time.Duration{}, share: map[*queue]float64{}}
	mux.Handle("GET /metrics", metrics.Handler("sketchtap_agent_", func(page metrics.Page) {
		for _, in := range a.inputs {
			in.describe(page)
		}
		load.describe(page, a.inputs)
		if a.describeOutputs(page); a.detection != nil {
			a.describeDetection(page)
		}
		a.reloads.Describe(page)
		page.Counter("clock_steps_total", "Times that the clock jumped.", a.clockSteps.Load())
	}))
	mux.HandleFunc("GET /healthz", a.health)
	server.Serve(httpserve.Throttle(mux), a.log)
	a.onClose(func() error { server.Close(); return nil })
	a.log.Info("serving metrics", "url", server.URL()+"/metrics")
	return nil
}

// health fails while an input cannot deliver. A missing collector is no reason to restart an agent.
func (a *agent) health(w http.ResponseWriter, _ *http.Request) {
	var troubles []string
	for _, in := range a.inputs {
		if status, err := in.status(); err != nil {
			troubles = append(troubles, fmt.Sprintf("%s: %v", in.name, err))
		} else if !status.Up {
			troubles = append(troubles, in.name+": the link is down")
		}
	}
	if len(troubles) > 0 {
		http.Error(w, strings.Join(troubles, "\n"), http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ok")
}

func (in *input) describe(page metrics.Page) {
	page = page.With("input", in.name)
	progress := in.progress()
	status, _ := in.status() // a failed port shows as down
	page.Counter("frames_total", "Frames measured.", progress.Frames)
	page.Counter("bytes_total", "Wire bytes measured.", progress.Bytes)
	page.Counter("non_ip_frames_total", "Frames that are not IP.", progress.NonIP)
	page.Counter("malformed_frames_total", "Frames with a broken link or IP header.", progress.Malformed)
	page.Counter("samples_total", "Frames sampled.", progress.Samples)
	page.Flag("link_up", "Whether the link is up.", status.Up)
	page.Flag("drops_unknown", "Whether the driver can lose frames without counting them.", status.Uncounted)
	page.Counter("mbuf_shortages_total", "Times that a DPDK driver found the pool empty.", status.Shortages)
	page.Counter("status_errors_total", "Times that the port's state could not be read.", in.account.failedReads())
	for cause, count := range map[string]uint64{
		"nic": status.NICDropped, "kernel": status.KernelDropped, "errors": status.Damaged, "driver": status.DriverDropped, "no_buffer": status.NoBuffer,
		"export_ring": in.samplesDropped(), "forward": status.NotForwarded, "subflows": progress.SubflowsDropped,
	} {
		page.With("cause", cause).Counter("dropped_total", "Frames lost before measuring (nic, kernel, errors, driver, no_buffer), samples not exported (export_ring), subflow records not sketched (subflows), and frames not passed on (forward).", count)
	}
}

func (a *agent) describeOutputs(page metrics.Page) {
	if a.exporter != nil {
		for _, to := range a.exporter.destinations {
			page := page.With("protocol", to.protocol)
			page.Counter("datagrams_total", "Datagrams sent, over all destinations.", to.sent.Load())
			page.Counter("datagram_errors_total", "Datagrams that could not be sent, or were refused.", to.failed.Load())
		}
	}
	if a.exporter != nil && a.exporter.ipfix != nil {
		page.Counter("ipfix_early_exports_total", "Times that the IPFIX flow table was full, and exported before its time.", a.exporter.ipfix.Overflows.Load())
	}
	if p := a.publisher; p != nil {
		page.Flag("collector_up", "Whether the last attempt to reach the collector worked.", !p.away.Load())
		page.Counter("reports_total", "Reports that the collector acknowledged.", p.sent.Load())
		page.Counter("reports_dropped_total", "Reports that the backlog or the spool could not keep.", p.dropped.Load())
		page.Gauge("reports_waiting", "Reports in the backlog and the spool.", float64(len(p.backlog)+p.spooled()))
	}
}

// loadMeter turns workers' busy time into a share of the time between scrapes.
type loadMeter struct {
	lock  sync.Mutex
	since time.Time
	busy  map[*queue]time.Duration
	share map[*queue]float64
}

func (l *loadMeter) describe(page metrics.Page, inputs []*input) {
	const shortestWindow = 100 * time.Millisecond
	l.lock.Lock()
	defer l.lock.Unlock()
	window := time.Since(l.since)
	if window >= shortestWindow {
		l.since = l.since.Add(window)
	}
	for _, in := range inputs {
		for i, q := range in.queues {
			busy, cpu := q.worker.Progress().Busy, "any"
			if window >= shortestWindow {
				l.share[q], l.busy[q] = min(1, float64(busy-l.busy[q])/float64(window)), busy
			}
			if q.cpu != dataplane.AnyCPU {
				cpu = strconv.Itoa(q.cpu)
			}
			page := page.With("input", in.name).With("queue", strconv.Itoa(i)).With("cpu", cpu)
			page.Seconds("busy_seconds_total", "Time that a worker spent on polls that brought frames.", busy)
			page.Gauge("busy_ratio", "Share of the time since the last scrape that a worker was busy.", l.share[q])
			page.Counter("queue_frames_total", "Frames that a worker measured.", q.worker.Progress().Frames)
			if timed, ok := q.source.(dataplane.Timed); ok {
				gaps := timed.Gaps()
				page.Gauge("longest_poll_gap_seconds", "Longest time from one poll of a DPDK queue to the next.", gaps.Longest.Seconds())
				page.Gauge("poll_gap_p9999_seconds", "The 99.99th percentile of that time.", gaps.Usual.Seconds())
			}
		}
	}
}
