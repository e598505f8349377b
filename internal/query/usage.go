package query

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/billing"
	"github.com/sketchtap/sketchtap/internal/query/render"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/record/usage"
	"github.com/sketchtap/sketchtap/report"
)

// Usage is the answer of the query usage.
type Usage billing.Usage

// UsageKeeper is a Backend that keeps what agents, or a collector, account.
type UsageKeeper interface {
	Usage(ctx context.Context, scope Scope) (*usage.Set, error)
}

// ipv6Host is the length of an IPv6 host, unless --account gives another.
const ipv6Host = 64

func usageOf(ctx context.Context, b Backends, r Request) (Usage, error) {
	if r.Group == "name" && len(b.Directory.Named) == 0 {
		return Usage{}, &ParameterError{"group", "names come from a file: start the collector, or analyze, with --names"}
	}
	set, source, err := b.findUsage(ctx, r)
	if err != nil {
		return Usage{}, err
	}
	answer, err := billing.Of(set, billing.Request{
		From: r.Scope.From, To: r.Scope.To, Group: r.Group, By: r.By, Percentile: r.Percentile, Top: r.Top, Points: r.Points,
		Hosts: r.Filter.Prefix, Directory: &b.Directory,
	})
	answer.Source = source.Source
	answer.Deduplicated = source.Deduplicated && r.Group != "tap"
	answer.Notes = append(answer.Notes, source.Notes...)
	return Usage(answer), err
}

// findUsage takes the first store that has kept usage in the range, or else works it out from records.
func (b Backends) findUsage(ctx context.Context, r Request) (*usage.Set, estimate.Meta, error) {
	if r.Source != "" && estimate.DeviceSourceNames[r.Source] == "" {
		return nil, estimate.Meta{}, &ParameterError{"source", "usage comes from the agents' counters, or from sflow or netflow"}
	}
	var first *usage.Set
	source := estimate.Meta{Source: FromAccounts, Deduplicated: true}
	for _, store := range append([]choice{{Backend: b.Agents}}, b.ofDevices()...) {
		keeper, keeps := store.Backend.(UsageKeeper)
		if !keeps || r.Source != "" && r.Source != store.devices {
			continue
		}
		set, err := keeper.Usage(ctx, r.Scope)
		switch {
		case err != nil:
			return nil, source, err
		case set.IsEmpty():
		case first != nil:
			source.Notes = append(source.Notes, estimate.DeviceSourceNames[store.devices]+" from switches is left out; ask for source "+store.devices+" to see it")
		case store.devices != "":
			first = set
			source = estimate.Meta{Source: store.devices, Notes: []string{estimate.SummedNote(store.devices)}}
		default:
			first = set
		}
	}
	if first != nil {
		return first, source, nil
	}
	return b.usageFromRecords(ctx, r)
}

// FromAccounts is the source of usage that agents have counted.
const FromAccounts = "accounts"

const notAccounted = "nothing was accounted in this range; start the agents, or analyze, with --account PREFIX. For sFlow and NetFlow give it to the collector"

func (b Backends) usageFromRecords(ctx context.Context, r Request) (*usage.Set, estimate.Meta, error) {
	list := b.Accounts
	if len(list) == 0 {
		list = AccountsOf(r.Filter.Prefix, b.Directory.Own, b.Directory.Named)
	}
	if len(list) == 0 {
		return &usage.Set{}, estimate.Meta{Source: FromAccounts, Notes: []string{notAccounted}}, nil
	}
	m, err := b.measure(ctx, r.Scope, r.Source)
	if err != nil {
		return nil, estimate.Meta{}, err
	}
	want := record.Want{Kind: record.Flows, Ends: record.Src | record.Dst}
	for _, account := range list {
		want.Within = append(want.Within, account.Prefix)
	}
	records, err := m.Records(want)
	if err != nil {
		return nil, estimate.Meta{}, err
	}
	set, err := usage.FromRecords(records, list)
	if errors.Is(err, usage.ErrTooMany) || errors.Is(err, usage.ErrNarrowKey) {
		return nil, estimate.Meta{}, &ParameterError{"prefix", err.Error()}
	} else if err != nil {
		return nil, estimate.Meta{}, err
	}
	source := estimate.Meta{Source: cmp.Or(m.Source, estimate.FromBoth), Deduplicated: !m.Summed, Notes: m.Notes}
	set.Idle = estimate.DeviceSourceNames[m.Source] == ""
	if m.Source != estimate.FromExact {
		source.Notes = append(slices.Clip(source.Notes), "this is worked out from records, since "+notAccounted)
	}
	return set, source, nil
}

// AccountsOf takes the first list of prefixes that is not empty, as --account would.
func AccountsOf(lists ...[]netip.Prefix) report.AccountList {
	var accounts []report.Account
	for _, list := range lists {
		for _, prefix := range list {
			accounts = append(accounts, report.Account{Prefix: prefix.Masked(), HostBits: max(prefix.Bits(), min(prefix.Addr().BitLen(), ipv6Host))})
		}
		if len(accounts) > 0 {
			break
		}
	}
	return report.NewAccountList(accounts...)
}

// Tables implements render.Tabular.
func (u Usage) Tables() []render.Table {
	t := render.Table{
		Name: "usage",
		Columns: []string{
			"name", "label", "in_packets", "in_bytes", "in_percentile_bits_per_second",
			"out_packets", "out_bytes", "out_percentile_bits_per_second", "ranked_steps", "missing_seconds",
		},
		Headings: map[string]string{
			"name":                           strings.ToUpper(u.Group),
			"in_percentile_bits_per_second":  "IN_P" + render.Grouped(u.Percentile) + "_BIT/S",
			"out_percentile_bits_per_second": "OUT_P" + render.Grouped(u.Percentile) + "_BIT/S",
		},
	}
	for _, row := range u.Usage {
		t.Add(render.Text(row.Name), render.Text(row.Label), cell(row.In.Packets), cell(row.In.Bytes), rateCell(row.In.Percentile),
			cell(row.Out.Packets), cell(row.Out.Bytes), rateCell(row.Out.Percentile), render.Number(row.RankedSteps), render.Number(row.MissingSeconds))
	}
	shows := map[string]bool{
		"label":           slices.ContainsFunc(u.Usage, func(r billing.Row) bool { return r.Label != "" }),
		"missing_seconds": slices.ContainsFunc(u.Usage, func(r billing.Row) bool { return r.MissingSeconds > 0 }),
		"ranked_steps":    false,
	}
	t.Shown = slices.DeleteFunc(slices.Clone(t.Columns), func(name string) bool {
		shown, optional := shows[name]
		return optional && !shown
	})
	missing := render.Table{Name: "missing", Columns: []string{"tap", "from", "to"}, Headings: map[string]string{"tap": "MISSING_AT"}, Only: render.AsTable}
	for _, gap := range u.Missing {
		missing.Add(render.Text(gap.Tap), render.Time(gap.From), render.Time(gap.To))
	}
	tables := []render.Table{flagNoData(covering(t, u.From, u.To, u.Seconds), u.Meta)}
	if len(u.Missing) > 0 {
		tables = append(tables, missing)
	}
	return tables
}
