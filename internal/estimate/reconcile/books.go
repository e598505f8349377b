package reconcile

import (
	"net/netip"
	"slices"

	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/record/usage"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// books are the accounts of all taps, by host.
type books struct {
	list report.AccountList // what any tap accounts
	// everywhere is what all of them do that saw a packet.
	everywhere *record.Accounted
	hosts      [2][]hostBook // by direction, in order
}

// hostBook is one host's traffic in one direction.
type hostBook struct {
	usage.Host
	counts []tapCount
	// level is the highest that a tap has for it. A flow of that level is kept by each tap that accounts the host and saw the flow.
	level uint8
	// isEverywhere says that no tap can have seen its packets without counting them.
	isEverywhere bool
	flows        []int // that have any evidence
	// unlisted is the rest of its prefix at the taps that had no room for it.
	unlisted report.Count
	size     Size
}

type tapCount struct {
	usage.Host
	tap   int
	level uint8
	report.Count
}

// isWhole reports whether all of the host's flows are counted.
func (h *hostBook) isWhole() bool { return h.isEverywhere && h.level == 0 }

var (
	directions = [...]report.Direction{report.In, report.Out}
	endOf      = [...]record.End{report.In: record.Dst, report.Out: record.Src}
)

// newBooks returns nil if no tap has accounts.
func newBooks(taps []report.Tap) *books {
	var all []report.Account
	for i := range taps {
		if taps[i].Accounts != nil {
			all = append(all, taps[i].Accounts.List...)
		}
	}
	if len(all) == 0 {
		return nil
	}
	b := &books{list: report.NewAccountList(all...)}
	b.everywhere = &record.Accounted{Prefixes: b.list.Prefixes()}
	for i := range taps {
		switch {
		case taps[i].Packets() == 0:
		case taps[i].Accounts == nil:
			b.everywhere.Prefixes = nil
		default:
			b.everywhere.Prefixes = record.Common(b.everywhere.Prefixes, taps[i].Accounts.List.Prefixes())
		}
	}
	for _, d := range directions {
		b.open(d, b.countsOf(d, taps))
	}
	return b
}

// countsOf lists every tap's counts, ordered by host.
func (b *books) countsOf(d report.Direction, taps []report.Tap) (counts []tapCount) {
	for i := range taps {
		accounts := taps[i].Accounts
		if accounts == nil || taps[i].Packets() == 0 {
			continue
		}
		ledger := &accounts.Ledgers[d]
		counts = slices.Grow(counts, len(ledger.Hosts))
		for _, host := range ledger.Hosts {
			counts = append(counts, tapCount{usage.HostOf(b.list.Host(host.Addr.IP())), i, host.Level, host.Count})
		}
		for account, rest := range ledger.Rest {
			if rest.Packets > 0 {
				outer := b.list[b.list.Find(accounts.List[account].Prefix.Addr())]
				counts = append(counts, tapCount{usage.RestOf(outer.Prefix), i, report.NoFlows, rest})
			}
		}
	}
	slices.SortStableFunc(counts, func(x, y tapCount) int { return x.Compare(y.Host) })
	return counts
}

// open makes a book of each host's counts.
func (b *books) open(d report.Direction, counts []tapCount) {
	var rest hostBook
	for len(counts) > 0 {
		h := hostBook{Host: counts[0].Host}
		own := 0
		for ; own < len(counts) && counts[own].Host == h.Host; own++ {
			h.level = max(h.level, counts[own].level)
		}
		h.counts, counts = counts[:own], counts[own:]
		if h.Rest {
			rest = h
		} else if rest.Rest && rest.Prefix().Overlaps(h.Prefix()) {
			h.allowRest(&rest)
		}
		h.isEverywhere = h.unlisted.Packets == 0 && b.everywhere.Has(h.Prefix(), 0)
		b.hosts[d] = append(b.hosts[d], h)
	}
}

func (h *hostBook) allowRest(rest *hostBook) {
	for _, full := range rest.counts {
		if !slices.ContainsFunc(h.counts, func(c tapCount) bool { return c.tap == full.tap }) {
			h.unlisted.Add(full.Count)
		}
	}
}

// find is nil for a flow whose end has no book.
func (b *books) find(d report.Direction, key *packet.Key) *hostBook {
	prefix := b.list.Host(d.Own(key).IP())
	if !prefix.IsValid() {
		return nil
	}
	host, hosts := usage.HostOf(prefix), b.hosts[d]
	low, high := 0, len(hosts)
	for low < high {
		middle := (low + high) / 2
		if hosts[middle].Compare(host) < 0 {
			low = middle + 1
		} else {
			high = middle
		}
	}
	if low == len(hosts) || hosts[low].Host != host {
		return nil
	}
	return &hosts[low]
}

// readKept takes in the flows that the accounts have kept. One that every point would have kept is counted like
// a flow of the flow sample. The others are returned, being exact only at their own taps.
func (s *Survey) readKept(taps []report.Tap) (partly []ownCount) {
	s.books = newBooks(taps)
	for t := range taps {
		if taps[t].Accounts == nil || s.PointOf[t] < 0 {
			continue
		}
		id := taps[t].ID()
		for _, direction := range directions {
			for _, kept := range taps[t].Accounts.Ledgers[direction].Flows {
				if !s.takeKept(t, &kept) {
					partly = append(partly, ownCount{kept.Key, id, kept.Packets, kept.Bytes})
				}
			}
		}
	}
	return partly
}

// takeKept reports whether the flow is known at every point.
func (s *Survey) takeKept(tap int, kept *report.KeptFlow) bool {
	flow := s.flow(kept.Key)
	d, isKnown := &s.Files[flow], false
	if d.keptAt == tap+1 { // both of its ends are accounted
		return true
	}
	d.keptAt = tap + 1
	for _, direction := range directions {
		h := s.books.find(direction, &kept.Key)
		if h != nil && kept.Level >= h.level {
			d.keptFor |= endOf[direction]
			isKnown = isKnown || h.isEverywhere
		}
	}
	if isKnown && !s.Evidence[flow].Held {
		w := d.witness(s.PointOf[tap])
		w.count(report.FlowSighting{Packets: kept.Packets, Bytes: kept.Bytes, Mark: kept.Mark})
		d.Counted = true
	}
	return isKnown
}

// fileFlows tells each host its flows.
func (s *Survey) fileFlows() {
	if s.books == nil {
		return
	}
	for i := range s.Evidence {
		e := &s.Evidence[i]
		for _, direction := range directions {
			h := s.books.find(direction, &e.Key)
			if h == nil {
				continue
			}
			h.flows = append(h.flows, i)
			s.Files[i].accounted |= endOf[direction]
			if h.isWhole() {
				e.spared |= [...]record.Evidence{report.In: record.SparedDst, report.Out: record.SparedSrc}[direction]
			}
		}
	}
}

// accounted says whose flows are all on record.
func (b *books) accounted() *record.Accounted {
	if b == nil {
		return nil
	}
	var sampled [2][]netip.Prefix
	for _, d := range directions {
		for i := range b.hosts[d] {
			h, last := &b.hosts[d][i], len(sampled[d])-1
			if h.level > 0 && (last < 0 || !sampled[d][last].Overlaps(h.Prefix())) {
				sampled[d] = append(sampled[d], h.Prefix())
			}
		}
		if len(sampled[d]) > record.MaxSampledHosts {
			sampled[d] = slices.Clone(b.everywhere.Prefixes)
		}
		slices.SortFunc(sampled[d], netip.Prefix.Compare)
	}
	return &record.Accounted{Prefixes: b.everywhere.Prefixes, Sources: sampled[report.Out], Destinations: sampled[report.In]}
}

func keptFlows(tap *report.Tap) int {
	if tap.Accounts == nil {
		return 0
	}
	return len(tap.Accounts.Ledgers[report.In].Flows) + len(tap.Accounts.Ledgers[report.Out].Flows)
}
