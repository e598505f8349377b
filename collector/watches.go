package collector

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/sum"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/query/directory"
	"github.com/sketchtap/sketchtap/internal/service/metrics"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
)

// maxWatches bounds the work of a scrape.
const maxWatches = 100

// watch is a filter that has Prometheus series.
type watch struct {
	name    string
	request query.Request
}

// watches reads the files that tell of addresses too, since a filter may need them.
func (c Config) watches() (watches []watch, d traffic.Directory, err error) {
	if d, err = (directory.Files{Names: c.NamesFile, AS: c.ASNDatabase, Country: c.CountryDatabase}).Load(); err != nil {
		return nil, d, err
	} else if len(c.Watches) > maxWatches {
		return nil, d, fmt.Errorf("--watch may be given at most %d times", maxWatches)
	}
	d.Protected = c.Detection.Protected()
	d.Own = c.Accounts.Prefixes()
	// Agents may bring the prefixes that direction needs later, so their lack is no mistake yet.
	assumed := d
	assumed.Own = []netip.Prefix{netip.PrefixFrom(netip.IPv4Unspecified(), 0)}
	summary, _ := query.Lookup("summary")
	for _, text := range c.Watches {
		name, filter, named := strings.Cut(text, "=")
		if name = strings.ToValidUTF8(strings.TrimSpace(name), "\uFFFD"); !named || name == "" || strings.TrimSpace(filter) == "" {
			return nil, d, fmt.Errorf("--watch %.80q is not NAME=FILTER, such as 'web=dst net 192.0.2.0/24 and port 443'", text)
		} else if slices.ContainsFunc(watches, func(w watch) bool { return w.name == name }) {
			return nil, d, fmt.Errorf("--watch %q is given twice", name)
		}
		request, err := summary.Parse(url.Values{"filter": {filter}}, time.Now())
		if request.Filter.Directory = assumed.Indexed(); err == nil {
			err = request.Filter.CheckKey(packet.FiveTuple)
		}
		if wrong, ok := errors.AsType[*query.ParameterError](err); ok {
			err = errors.New(wrong.Problem)
		}
		if err != nil {
			return nil, d, fmt.Errorf("--watch %q: %w", name, err)
		}
		watches = append(watches, watch{name, request})
	}
	return watches, d, nil
}

// describeWatches leaves out a filter that the agents' --key cannot answer.
func (c *Collector) describeWatches(ctx context.Context, page metrics.Page, backends query.Backends, scope query.Scope) error {
	watches := c.compiled.Load().watches
	if len(watches) == 0 {
		return nil
	}
	var selections []traffic.Selection
	for _, w := range watches {
		selections = append(selections, w.request.Selection)
	}
	return backends.Totals(ctx, scope, selections, func(i int, total sum.Total, err error) {
		if total.NoData {
			return
		}
		page := page.With("filter", watches[i].name)
		page.Flag("watch_up", "Whether a filter of --watch can be answered.", err == nil)
		if err != nil {
			return
		}
		rates := total.Rates(total.Packets, total.Bytes)
		packets, bits := rates.PacketsPerSecond, rates.BitsPerSecond
		for bound, of := range map[string][2]float64{"estimate": {packets.Value, bits.Value}, "low": {packets.Low, bits.Low}, "high": {packets.High, bits.High}} {
			page := page.With("bound", bound)
			page.Gauge("watch_packets_per_second", "What a filter of --watch picks over the last minute, and its 95% interval.", of[0])
			page.Gauge("watch_bits_per_second", "What a filter of --watch picks over the last minute, and its 95% interval.", of[1])
		}
	})
}
