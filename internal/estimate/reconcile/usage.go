package reconcile

import (
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record/usage"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// Usage is what each accounted host sent and received in the epoch. It is nil if no tap has accounts.
func (v *View) Usage() *usage.Table {
	if v.parts != nil {
		return v.joinedUsage()
	}
	s := v.Surveyed
	if s == nil || s.books == nil {
		return nil
	}
	t := &usage.Table{Start: v.From.UnixNano(), End: v.To.UnixNano(), Gapless: true}
	numbers := make([]uint32, len(v.Taps))
	for i := range v.Taps {
		tap := &v.Taps[i]
		if tap.Accounts != nil {
			numbers[i] = uint32(len(t.Taps))
			t.Taps = append(t.Taps, usage.Tap{Name: estimate.TapName(v.Taps, i), Agent: tap.Agent, List: tap.Accounts.List, Measured: v.measuredBy(tap), Dropped: tap.Dropped})
			t.Gapless = t.Gapless && tap.First != 0
		}
	}
	for _, direction := range directions {
		books := s.books.hosts[direction]
		hosts, byTap := make([]usage.Row, len(books)), make([]usage.Row, 0, len(books))
		for i := range books {
			hosts[i] = usage.Row{Host: books[i].Host, Amounts: s.usageOf(&books[i])}
			for _, count := range books[i].counts {
				byTap = append(byTap, usage.Row{Host: count.Host, Tap: numbers[count.tap], Amounts: s.usageAt(&books[i], count, &hosts[i].Amounts)})
			}
		}
		t.SetRows(direction, hosts, usage.Sorted(byTap))
		if slices.ContainsFunc(hosts, func(r usage.Row) bool { return !r.IsExact() }) {
			t.Notes = v.Notes()
		}
	}
	return t
}

// joinedUsage is for taps whose packets cannot be matched. A host that several parts saw at one time has at least
// the largest count, and at most their sum.
func (v *View) joinedUsage() (sum *usage.Table) {
	for _, p := range v.parts {
		t := p.Usage()
		if t == nil || sum == nil {
			sum = sum.Plus(t)
			continue
		}
		before := *sum
		sum = sum.Plus(t)
		if len(before.Measured().Within(t.Measured())) == 0 {
			continue
		}
		for _, direction := range directions {
			for _, own := range t.Hosts[direction] {
				other := before.Find(direction, own.Host)
				if other != nil && !v.isOfOneTap(direction, own.Host) {
					repeated := v.repeatedShare(direction, own.Host)
					sum.Find(direction, own.Host).MayRepeat(&own.Amounts, &other.Amounts, repeated)
					sum.Notes = v.Notes()
				}
			}
		}
	}
	return sum
}

// repeatedShare is how much of a host's smaller count the larger one has too, by the flows that the parts have of it.
func (v *View) repeatedShare(direction report.Direction, host usage.Host) float64 {
	var repeated, all, largest float64
	for _, p := range v.parts {
		own := 0.0
		for _, flow := range p.flowsOf(direction, host) {
			own += p.Evidence[flow].Bytes.Value
			repeated += p.Evidence[flow].Bytes.Value * (1 - p.portions[flow].likely)
		}
		all += own
		largest = max(largest, own)
	}
	if all == largest {
		return 1
	}
	return min(1, repeated/(all-largest))
}

// isOfOneTap is for a host that only one live tap has counted, before and after its seed changed. Those are different packets.
func (v *View) isOfOneTap(direction report.Direction, host usage.Host) bool {
	taps := map[report.TapID]bool{}
	for _, p := range v.parts {
		h := p.bookOf(direction, host)
		if h == nil {
			continue
		}
		for _, count := range h.counts {
			tap := &p.Taps[count.tap]
			if tap.First != 0 {
				return false
			}
			taps[tap.ID()] = true
		}
	}
	return len(taps) == 1 && !host.Rest
}

func (v *View) flowsOf(direction report.Direction, host usage.Host) []int {
	h := v.bookOf(direction, host)
	if h == nil {
		return nil
	}
	return h.flows
}

func (v *View) bookOf(direction report.Direction, host usage.Host) *hostBook {
	if v.Surveyed == nil || v.Surveyed.books == nil {
		return nil
	}
	addr := host.Prefix().Addr().As16()
	return v.Surveyed.books.find(direction, &packet.Key{Src: addr, Dst: addr})
}

// measuredBy is the whole epoch for a tap that does not say.
func (v *View) measuredBy(tap *report.Tap) usage.Times {
	const micro = 1e3
	since, until := max(tap.Since, tap.First), max(tap.Until, tap.Last)
	if since == 0 || until == 0 {
		return usage.Times{{From: v.From.UnixNano(), To: v.To.UnixNano()}}
	}
	times := usage.Times{{From: since * micro, To: max(until, since+1) * micro}}
	for _, pause := range tap.Accounts.Pauses {
		times = times.Minus(usage.Times{{From: pause[0] * micro, To: pause[1] * micro}})
	}
	return times
}

func (s *Survey) usageOf(h *hostBook) usage.Amounts {
	size := h.size
	for _, flow := range h.flows {
		if added := s.unmergedBy[flow]; added != nil {
			size.add(*added)
		}
	}
	if len(h.counts) > 1 && (s.TwiceShare > 0 || s.Shifted) {
		size.allow(sameFor(twice))
	}
	size.allow(sameFor(interval.Leeway{Below: s.edgeShare(h)}))
	amounts := usage.Amounts{Packets: amountOf(size.Packets), Bytes: amountOf(size.Bytes)}
	amounts.AllowAllOf(new(usage.Exactly(h.unlisted)))
	return amounts
}

// edgeShare is how much of a host's traffic may be in two epochs. Live taps never end an epoch at the very same
// moment, and a short flow that passes both in between is then in one epoch at each.
func (s *Survey) edgeShare(h *hostBook) float64 {
	seen := 0.0
	for _, count := range h.counts {
		if s.Taps[count.tap].First == 0 && s.Taps[count.tap].Since != 0 {
			seen += float64(count.Packets)
		}
	}
	if len(h.counts) < 2 || seen <= h.size.Packets.Value {
		return 0
	}
	return min(twice.Below, leastSkew.Seconds()/s.Epoch.Seconds())
}

// usageAt is what one tap saw of a host, given what the network did.
func (s *Survey) usageAt(h *hostBook, count tapCount, network *usage.Amounts) usage.Amounts {
	if len(h.counts) == 1 {
		return *network
	}
	own := s.withoutCopies(h, remainder{s.PointOf[count.tap], amounts{float64(count.Packets), float64(count.Bytes)}})
	return usage.Amounts{Packets: amountOf(own.Packets), Bytes: amountOf(own.Bytes)}
}
