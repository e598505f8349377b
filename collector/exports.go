package collector

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"net/netip"
	"strings"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/protocol/intake"
	"github.com/sketchtap/sketchtap/internal/protocol/netflow"
	"github.com/sketchtap/sketchtap/internal/protocol/sflow"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/service/metrics"
	"github.com/sketchtap/sketchtap/internal/service/spelling"
	"github.com/sketchtap/sketchtap/internal/store"
	"github.com/sketchtap/sketchtap/report"
)

// exports is one protocol of switches and routers.
type exports struct {
	store    *store.Store
	receiver *intake.Receiver // nil if it does not listen
	stats    intake.Stats
}

func (c *Collector) listenForExports(ctx context.Context, config Config) error {
	if config.SFlowListen != "" {
		devices := sflow.NewDevices(config.Decap, &c.sflow.stats, c.log)
		if config.EventCapture {
			devices.Headers = c.keepHeader
		}
		if err := c.listen(ctx, &c.sflow, estimate.FromSFlow, config.SFlowListen, devices); err != nil {
			return fmt.Errorf("--sflow-listen: %w", err)
		}
	}
	if config.NetFlowListen != "" {
		rates, _ := config.netFlowRates() // Check has read them
		c.routers = netflow.NewDevices(rates, &c.netflow.stats, c.log)
		if err := c.listen(ctx, &c.netflow, estimate.FromNetFlow, config.NetFlowListen, c.routers); err != nil {
			return fmt.Errorf("--netflow-listen: %w", err)
		}
	}
	return nil
}

func (c *Collector) listen(ctx context.Context, e *exports, name, address string, protocol intake.Protocol) error {
	if err := e.store.Adopt(ctx, intake.Profile); err != nil {
		return err
	}
	options := intake.Options{Name: name, Protocol: protocol, Stats: &e.stats, Log: c.log, Store: e.put}
	options.Watching = c.judge.HasRules
	options.Watch = func(device string, traffic *report.Digest) { c.judgeExports(name, device, traffic) }
	socket, err := c.host.listenUDP(ctx, address)
	if err != nil {
		return err
	}
	e.receiver = intake.NewReceiver(socket, options)
	c.inBackground(e.receiver.Run)
	return nil
}

func (e *exports) put(ctx context.Context, r *report.Report) error {
	parcel, err := bus.Pack(r)
	parcel.Label.Replay, parcel.Label.Gapless = true, 1 // a device with nothing to say is not missing
	return cmp.Or(err, e.store.Put(ctx, parcel))
}

func (e *exports) address() string {
	if e.receiver == nil {
		return ""
	}
	return e.receiver.LocalAddress()
}

// SFlowAddress is where plain sFlow arrives, or empty.
func (c *Collector) SFlowAddress() string { return c.sflow.address() }

// NetFlowAddress is where NetFlow and IPFIX arrive, or empty.
func (c *Collector) NetFlowAddress() string { return c.netflow.address() }

// backends first stores what devices have sent, so that a query sees it.
func (c *Collector) backends(ctx context.Context) query.Backends {
	for _, e := range []*exports{&c.sflow, &c.netflow} {
		if e.receiver != nil {
			e.receiver.Flush(ctx)
		}
	}
	b := query.Backends{Agents: c.store, SFlow: c.sflow.store, NetFlow: c.netflow.store, Directory: c.compiled.Load().directory, Events: c.listEvents}
	b.Rules = c.compiled.Load().rules
	b.Exempt = c.compiled.Load().exempt
	b.Directory.Own = c.ownPrefixes(ctx)
	if c.routers != nil {
		for _, address := range c.routers.Behind() {
			b.Behind = append(b.Behind, address.String())
		}
	}
	return b
}

func (c *Collector) describeExports(page metrics.Page) {
	if r, s := c.sflow.receiver, &c.sflow.stats; r != nil {
		page.Counter("sflow_datagrams_total", "Datagrams received on --sflow-listen.", s.Datagrams.Load())
		page.Counter("sflow_repeated_datagrams_total", "Those that had come before, and count once.", s.Repeats.Load())
		page.Counter("sflow_samples_total", "Flow samples in them.", s.Samples.Load())
		for cause, count := range map[string]uint64{"socket": r.SocketDrops(), "sequence_gap": s.Gaps.Load(), "malformed": s.BadDatagrams.Load()} {
			page.With("cause", cause).Counter("sflow_lost_datagrams_total", "Datagrams lost. One that the socket dropped also leaves a sequence gap.", count)
		}
		for cause, count := range map[string]uint64{"malformed": s.BadSamples.Load(), "overload": s.DroppedSamples.Load()} {
			page.With("cause", cause).Counter("sflow_lost_samples_total", "Samples skipped.", count)
		}
	}
	if r, s := c.netflow.receiver, &c.netflow.stats; r != nil {
		page.Counter("netflow_datagrams_total", "Datagrams received on --netflow-listen.", s.Datagrams.Load())
		page.Counter("netflow_repeated_datagrams_total", "Those that had come before, and count once.", s.Repeats.Load())
		page.Counter("netflow_records_total", "Flow records in them.", s.Samples.Load())
		page.Counter("netflow_refused_templates_total", "Templates that were wrong, or beyond a limit.", c.routers.Refused.Load())
		page.Counter("netflow_untemplated_sets_total", "Sets of records that were given up on for lack of their template.", c.routers.Untemplated.Load())
		for cause, count := range map[string]uint64{"socket": r.SocketDrops(), "malformed": s.BadDatagrams.Load()} {
			page.With("cause", cause).Counter("netflow_lost_datagrams_total", "Datagrams lost.", count)
		}
		for cause, count := range map[string]uint64{"sequence_gap": s.Gaps.Load(), "malformed": s.BadSamples.Load(), "overload": s.DroppedSamples.Load()} {
			page.With("cause", cause).Counter("netflow_lost_records_total", "Records lost or skipped. A gap of version 9 counts datagrams.", count)
		}
	}
}

func (c Config) netFlowRates() (rates netflow.Rates, err error) {
	rates.Of = map[netip.Addr]float64{}
	for item := range strings.SplitSeq(c.NetFlowRates, ",") {
		exporter, text, named := strings.Cut(item, "=")
		if !named {
			text = exporter
		}
		rate, err := spelling.Rate(text)
		address, addressErr := spelling.Address(exporter)
		switch {
		case c.NetFlowRates == "":
		case err != nil || rate < 1 || rate > math.MaxUint32 || named && addressErr != nil:
			return rates, fmt.Errorf("--netflow-rate %q is not a sampling rate such as 1000, or 192.0.2.1=1000 for one exporter", item)
		case named:
			rates.Of[address] = float64(rate)
		default:
			rates.Usual = float64(rate)
		}
	}
	return rates, nil
}
