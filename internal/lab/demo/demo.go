// Package demo runs real agents and a real collector on generated traffic, in one process.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sketchtap/sketchtap/collector"
	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/agent"
	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/query/client"
	"github.com/sketchtap/sketchtap/internal/query/render"
	"github.com/sketchtap/sketchtap/report"
)

const (
	rate       = 100
	snapLength = 80
	shownFlows = 8
	anyPort    = "127.0.0.1:0"
)

var tapNames = []string{"edge", "core", "datacentre"}

// customers are accounted, so that the page has usage to show. They are the floods' victims and two of the generator's busiest networks.
var customers = []struct{ prefix, name string }{{"192.0.2.0/24", "Servers"}, {"10.77.60.0/24", "Office"}, {"100.93.51.0/24", "Hosting"}}

// Config is the flags of `demo`.
type Config struct {
	Packets int
	Stay    bool
	Format  render.Format
}

// Run prints results to out, and its commentary to notes.
func Run(ctx context.Context, config Config, out, notes io.Writer) error {
	traffic := synth.Defaults()
	traffic.Packets, traffic.Taps, traffic.Duration = config.Packets, len(tapNames), 5*time.Minute
	traffic.Scan, traffic.Flood, traffic.Swarm, traffic.Episodes = 0.03, 0.1, 0.03, true
	traffic.Loss, traffic.Delay = 0.02, 400*time.Microsecond
	traffic.Start = time.Now().Truncate(time.Minute).Add(-traffic.Duration)
	if err := traffic.Check(); err != nil {
		return err
	}
	directory, err := os.MkdirTemp("", "sketchtap-demo")
	if err != nil {
		return err
	}
	defer os.RemoveAll(directory)

	fmt.Fprintf(notes, "Making %s packets that cross three taps on overlapping paths, with a scan, two floods and a lossy hop.\n",
		render.Grouped(float64(config.Packets)))
	captures, err := traffic.WriteFiles(filepath.Join(directory, "tap.pcap"), snapLength)
	if err != nil {
		return err
	}
	log := slog.New(slog.NewTextHandler(notes, &slog.HandlerOptions{Level: slog.LevelError}))
	settings := collector.DefaultConfig()
	settings.Data, settings.Listen = filepath.Join(directory, "data"), anyPort
	usual := int64(float64(config.Packets) / traffic.Duration.Seconds())
	settings.Detection = collector.Detection{Protect: []string{"192.0.2.0/24", "172.16.0.0/12"}, MaxPPS: max(1, usual/15), MaxPeers: max(1, usual/4)}
	settings.NamesFile = filepath.Join(directory, "names.csv")
	accounts, err := writeCustomers(settings.NamesFile)
	if err != nil {
		return err
	}
	c, err := startCollector(ctx, settings, config.Stay, log)
	if err != nil {
		return err
	}
	defer c.Close()

	fmt.Fprintf(notes, "Three agents sample 1 in %d and report to a collector. Plain sFlow gets the same rate.\n\n", rate)
	if err := runAgents(ctx, captures, accounts, c.BusAddress(), log); err != nil {
		return err
	}
	var summary query.Summary
	if err := (client.Client{URL: c.URL()}).Ask(ctx, "summary", url.Values{"top": {fmt.Sprint(shownFlows)}}, &summary); err != nil {
		return err
	}
	result, err := compare(traffic, summary)
	if err != nil {
		return err
	}
	var paths query.Paths
	if err := (client.Client{URL: c.URL()}).Ask(ctx, "paths", nil, &paths); err != nil {
		return err
	}
	result.addHops(traffic, paths)
	if result.Events, err = awaitEvents(ctx, c.URL()); err != nil {
		return err
	}
	if err := render.Write(out, config.Format, result); err != nil || !config.Stay {
		return err
	}
	fmt.Fprintf(notes, "\nOpen %s and find the scan, the floods, the lossy hop and the customers' usage. Ctrl-C ends the demo.\n", c.URL())
	<-ctx.Done()
	return nil
}

// writeCustomers makes a file for --names, and returns its prefixes for --account.
func writeCustomers(path string) (report.AccountList, error) {
	var prefixes []netip.Prefix
	var names strings.Builder
	for _, customer := range customers {
		prefixes = append(prefixes, netip.MustParsePrefix(customer.prefix))
		fmt.Fprintf(&names, "%s,%s\n", customer.prefix, customer.name)
	}
	return query.AccountsOf(prefixes), os.WriteFile(path, []byte(names.String()), 0o600)
}

// awaitEvents gives the collector a few seconds to judge the replays.
func awaitEvents(ctx context.Context, address string) ([]detect.Event, error) {
	const attacks, patience = 3, 10 * time.Second
	for deadline := time.Now().Add(patience); ; time.Sleep(100 * time.Millisecond) {
		var answer query.Events
		err := client.Client{URL: address}.Ask(ctx, "events", nil, &answer)
		if err != nil || len(answer.Events) >= attacks && !answer.Events[0].End.IsZero() || time.Now().After(deadline) {
			return answer.Events, err
		}
	}
}

// startCollector takes the usual HTTP port if someone will visit, and it is free.
func startCollector(ctx context.Context, settings collector.Config, visited bool, log *slog.Logger) (*collector.Collector, error) {
	if visited {
		if c, err := collector.Start(ctx, settings, log); !errors.Is(err, syscall.EADDRINUSE) {
			return c, err
		}
	}
	settings.HTTP = anyPort
	return collector.Start(ctx, settings, log)
}

func runAgents(ctx context.Context, captures []string, accounts report.AccountList, collectorAddress string, log *slog.Logger) error {
	agents, ctx := errgroup.WithContext(ctx)
	for i, capture := range captures {
		config := agent.DefaultConfig()
		config.Name, config.Inputs, config.Collector.Address = tapNames[i], []string{"pcap:" + capture}, collectorAddress
		config.Measure.Rate = rate
		config.Measure.Accounting = &dataplane.Accounting{List: accounts}
		agents.Go(func() error {
			_, err := agent.Run(ctx, config, log)
			return err
		})
	}
	return agents.Wait()
}
