package query_test

import (
	"context"
	"math"
	"net/netip"
	"net/url"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// fixed is a backend with one view.
type fixed struct {
	view *reconcile.View
}

func (f fixed) View(context.Context, query.Scope) (*reconcile.View, error) { return f.view, nil }
func (fixed) Taps(context.Context, query.Scope) ([]query.TapState, error) {
	return []query.TapState{{Epochs: 1}}, nil
}
func (fixed) EachTap(context.Context, query.Scope, []report.TapID, func(*report.Report)) error {
	return nil
}

func measured(traffic synth.Options, options dataplane.Options) fixed {
	return fixed{reconcile.NewView(testbed.Network(traffic, options))}
}

func try(backend query.Backend, question string) (query.Answer, error) {
	parsed := testbed.Must(url.Parse(question))
	kind, _ := query.Lookup(parsed.Path)
	request, err := kind.Parse(parsed.Query(), time.Now())
	if err != nil {
		return nil, err
	}
	return kind.Run(context.Background(), query.Backends{Agents: backend}, request)
}

func ask[A query.Answer](backend query.Backend, question string) A {
	answer, _ := testbed.Must(try(backend, question)).(A)
	return answer
}

// truth is worked out here, apart from the code under test.
type truth map[packet.Key]synth.Size

func (t truth) packets() (sum int) {
	for _, size := range t {
		sum += size.Packets
	}
	return sum
}

func (t truth) entropy() (bits float64) {
	total := float64(t.packets())
	for _, size := range t {
		share := float64(size.Packets) / total
		bits -= share * math.Log2(share)
	}
	return bits
}

func (t truth) peers() (spreaders, victims map[string]int) {
	pairs := map[[2]packet.Addr]bool{}
	spreaders, victims = map[string]int{}, map[string]int{}
	for key := range t {
		if pair := [2]packet.Addr{key.Src, key.Dst}; !pairs[pair] {
			pairs[pair] = true
			spreaders[key.Src.IP().String()]++
			victims[key.Dst.IP().String()]++
		}
	}
	return spreaders, victims
}

// prefixes returns every source prefix's packets, and the heavy ones after discounting.
func (t truth) prefixes(threshold int) (packets map[string]int, discounted map[string]bool) {
	packets, discounted = map[string]int{}, map[string]bool{}
	whole, left := map[netip.Prefix]int{}, map[netip.Prefix]int{}
	for key, size := range t {
		host := netip.PrefixFrom(key.Src.IP(), key.Src.IP().BitLen())
		whole[host] += size.Packets
		left[host] += size.Packets
	}
	for len(whole) > 0 {
		wholeAbove, leftAbove := map[netip.Prefix]int{}, map[netip.Prefix]int{}
		for prefix, count := range whole {
			packets[prefix.String()] = count
			rest := left[prefix]
			if rest >= threshold {
				discounted[prefix.String()], rest = true, 0
			}
			length := min(prefix.Bits()-16, 64)
			if prefix.Addr().Is4() {
				length = prefix.Bits() - 8
			}
			if length > 0 {
				above := testbed.Must(prefix.Addr().Prefix(length))
				wholeAbove[above] += count
				leftAbove[above] += rest
			}
		}
		whole, left = wholeAbove, leftAbove
	}
	return packets, discounted
}

func atLeast(counts map[string]int, threshold float64) map[string]bool {
	found := map[string]bool{}
	for name, count := range counts {
		if float64(count) >= threshold {
			found[name] = true
		}
	}
	return found
}

func holds(e interval.Estimate, value float64) bool { return e.Low <= value && value <= e.High }

func (f fixed) Records(_ context.Context, _ query.Scope, want record.Want) (*record.Set, error) {
	return record.SetOf(f.view.Key, f.view.Table(want.Kind)), nil
}
