package collector

import (
	"context"
	"errors"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/service/metrics"
	"github.com/sketchtap/sketchtap/internal/store"
	"github.com/sketchtap/sketchtap/report"
)

// Ranks stand in for addresses, so that the series stay few.
const (
	ranks         = 5
	maxTapSeries  = 1000
	window        = time.Minute
	scrapeTimeout = 8 * time.Second
)

func (c *Collector) describe(page metrics.Page) {
	ctx, cancel := context.WithTimeout(context.Background(), scrapeTimeout)
	defer cancel()
	c.describeExports(page)
	c.describeEvents(page)
	c.describeCaptures(page)
	c.reloads.Describe(page)
	err := errors.Join(
		describeStore(ctx, page.With("store", "agents"), c.store), describeStore(ctx, page.With("store", "sflow"), c.sflow.store),
		describeStore(ctx, page.With("store", "netflow"), c.netflow.store), c.describeTaps(ctx, page), c.describeTraffic(ctx, page))
	if free := c.diskFree.Load(); free > 0 || c.diskFull.Load() {
		page.Gauge("disk_free_bytes", "Room on the embedded store's disk.", float64(free))
		page.Flag("disk_full", "Whether Reports are refused for lack of room.", c.diskFull.Load())
	}
	page.Flag("store_up", "Whether this scrape could read the store.", err == nil)
}

func describeStore(ctx context.Context, page metrics.Page, s *store.Store) error {
	stats, err := s.Stats(ctx)
	page.Gauge("store_bytes", "Size of the store.", float64(stats.Bytes))
	page.Gauge("store_backlog_seconds", "How long the oldest Report has waited to be rolled up.", stats.Backlog.Seconds())
	page.Counter("store_deleted_bytes_total", "What this collector's retention has deleted.", stats.Deleted)
	page.Counter("store_rollups_total", "Periods that this collector has rolled up.", stats.Rollups)
	for outcome, count := range map[string]uint64{"indexed": stats.Reports, "repeated": stats.Duplicates, "damaged": stats.Damaged, "discarded": stats.Discarded} {
		page.With("outcome", outcome).Counter("store_reports_total", "Reports that this collector has come across.", count)
	}
	usage, usageErr := s.UsageBytes(ctx)
	page.Gauge("store_usage_bytes", "Size of the steps of usage, which --retain-size does not count.", float64(usage))
	return errors.Join(err, usageErr)
}

func (c *Collector) describeTaps(ctx context.Context, page metrics.Page) error {
	const span = 5 * time.Minute
	now := time.Now()
	scope := query.Scope{From: now.Add(-span).UnixNano(), To: now.UnixNano()}
	taps, err := c.store.Taps(ctx, scope)
	if err == nil {
		err = c.store.DescribeProfiles(ctx, scope, taps)
	}
	page.Gauge("profiles", "Different profiles among the taps that report. With more than one, answers are less sharp.", float64(len(query.ProfilesInUse(taps))))
	silent, saved, recent := 0, int64(0), map[[2]string]bool{}
	for _, tap := range taps {
		recent[[2]string{tap.Agent, tap.Input}] = true
	}
	taps = append(taps, slices.DeleteFunc(c.store.Vanished(now), func(tap query.TapState) bool { return recent[[2]string{tap.Agent, tap.Input}] })...)
	if len(taps) > maxTapSeries { // the silent ones must be among those with series
		slices.SortStableFunc(taps, func(a, b query.TapState) int {
			return map[[2]bool]int{{true, false}: -1, {false, true}: 1}[[2]bool{a.Silent, b.Silent}]
		})
	}
	for i, tap := range taps {
		saved += tap.BytesSaved
		if tap.Silent {
			silent++
		}
		if i < maxTapSeries {
			page := page.With("agent", tap.Agent).With("input", tap.Input)
			page.Gauge("tap_last_seen_timestamp_seconds", "When the tap's last Report arrived.", float64(tap.LastSeen.Unix()))
			page.Flag("tap_silent", "Whether a live tap's Reports have stopped. It is forgotten after a week.", tap.Silent)
			page.Gauge("tap_profile", "The number of its profile, as in the query agents; 0 if that is not known.", float64(tap.Profile))
			page.Gauge("tap_clock_skew_seconds", "The least by which the agent's clock is ahead of a collector's.", tap.ClockSkew)
			page.Gauge("tap_recent_clock_steps", "Jumps of its clock in the last five minutes.", float64(tap.ClockSteps))
			page.Gauge("tap_recent_frames", "Frames measured in the last five minutes.", float64(tap.Frames))
			page.Gauge("tap_recent_dropped_frames", "Frames dropped in the last five minutes.", float64(tap.Dropped))
			page.Gauge("tap_recent_missing_epochs", "Epochs with no Report in the last five minutes.", float64(tap.Missing))
		}
	}
	page.Gauge("taps", "Taps that have reported in about the last hour, and live ones of the last week.", float64(len(taps)))
	page.Gauge("recent_summary_bytes_saved", "What traffic-aware sizes saved against even shares, in the last five minutes.", float64(saved))
	page.Gauge("taps_silent", "Those of them that are silent.", float64(silent))
	return err
}

// asker runs queries about one scope, and keeps the first error.
type asker struct {
	backends query.Backends
	scope    query.Scope
	err      error
}

func ask[A query.Answer](ctx context.Context, a *asker, name string) (answer A) {
	kind, _ := query.Lookup(name)
	request, _ := kind.Parse(url.Values{}, time.Now()) // there is nothing to get wrong
	request.Scope, request.Top, request.Quick = a.scope, ranks, true
	if a.err == nil {
		var result query.Answer
		result, a.err = kind.Run(ctx, a.backends, request)
		answer, _ = result.(A)
	}
	return answer
}

// describeTraffic is about the last minute of whole epochs.
func (c *Collector) describeTraffic(ctx context.Context, page metrics.Page) error {
	s, profile, err := c.firstStore(ctx)
	if s == nil {
		return err
	}
	const delivery = 2 * time.Second
	end := profile.EpochStart(time.Now().Add(-delivery - s.Spread(profile.Epoch)))
	start := profile.EpochStart(end.Add(-window))
	asked := query.Scope{From: start.UnixNano(), To: end.UnixNano()}
	scope, found, err := s.Affordable(ctx, asked)
	if !found {
		return err
	}
	if s != c.store {
		return c.describeDevices(ctx, page, scope)
	}
	a := &asker{backends: query.Backends{Agents: c.store, Directory: c.backends(ctx).Directory}, scope: scope}
	summary, victims, entropy := ask[query.Summary](ctx, a, "summary"), ask[query.Hosts](ctx, a, "victims"), ask[query.Entropy](ctx, a, "entropy")
	if a.err != nil || summary.NoData { // no data is not zero traffic
		return a.err
	}

	page.Gauge("packets_per_second", "IP packets in the network over the last minute, each counted once.", summary.PacketsPerSecond.Value)
	page.Gauge("summed_frames_per_second", "Frames over the last minute, added up over taps.", float64(summary.Frames)/summary.Seconds)
	page.Gauge("flows", "Distinct flows in the last minute.", summary.Flows.Value)
	page.Gauge("entropy_bits", "Entropy of packets over flows in the last minute.", entropy.Bits.Value)
	page.Gauge("bits_per_second", bitsHelp, summary.BitsPerSecond.Value)
	ranked := func(i int) metrics.Page { return page.With("rank", strconv.Itoa(i+1)) }
	for i, flow := range summary.Top {
		ranked(i).Gauge("top_flow_packets_per_second", "The largest flows of the last minute.", flow.PacketsPerSecond.Value)
	}
	for i, host := range summary.Spreaders {
		ranked(i).Gauge("top_spreader_peers", "Destinations of the sources with the most, in the last minute.", host.Peers.Value)
	}
	for i, host := range victims.Hosts {
		ranked(i).Gauge("top_victim_peers", "Sources of the destinations with the most, in the last minute.", host.Peers.Value)
	}
	traced := &c.minutePaths
	if scope == asked {
		traced = new(minutePaths)
	}
	return errors.Join(c.describeWatches(ctx, page, a.backends, scope), describeHops(page, a, traced.get(ctx, a)))
}

const bitsHelp = "Bits of IP packets' frames over the last minute, each counted once unless they come from sFlow or NetFlow."

// firstStore is the first that has a profile, or nil: the agents', sFlow's or NetFlow's.
func (c *Collector) firstStore(ctx context.Context) (*store.Store, report.Profile, error) {
	for _, s := range c.stores() {
		if profile, err := s.Profile(ctx); err == nil {
			return s, profile, nil
		} else if !errors.Is(err, store.ErrEmpty) {
			return nil, profile, err
		}
	}
	return nil, report.Profile{}, nil
}

// describeDevices is for a collector without agents.
func (c *Collector) describeDevices(ctx context.Context, page metrics.Page, scope query.Scope) error {
	a := &asker{backends: c.backends(ctx), scope: scope}
	summary := ask[query.Summary](ctx, a, "summary")
	if a.err != nil || summary.NoData {
		return a.err
	}
	page.Gauge("bits_per_second", bitsHelp, summary.BitsPerSecond.Value)
	return c.describeWatches(ctx, page, a.backends, scope)
}
