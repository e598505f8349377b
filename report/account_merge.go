package report

import (
	"slices"

	"github.com/sketchtap/sketchtap/internal/base/fair"
)

// appendedAccounts is for two parts of one epoch. If they account different prefixes, no count is whole, and none is kept.
func appendedAccounts(a, b *Tap) *Accounts {
	if a.Accounts == nil || b.Accounts == nil || !slices.Equal(a.Accounts.List, b.Accounts.List) {
		return nil
	}
	sum := &Accounts{List: a.Accounts.List, Pauses: slices.Concat(a.Accounts.Pauses, b.Accounts.Pauses)}
	stopped, resumed := min(a.Until, b.Until), max(a.Since, b.Since)
	if stopped != 0 && stopped < resumed {
		sum.Pauses = append(sum.Pauses, [2]int64{stopped, resumed})
	}
	for d := range sum.Ledgers {
		sum.Ledgers[d] = a.Accounts.Ledgers[d].plus(&b.Accounts.Ledgers[d], sum.List)
	}
	return sum.Trimmed(MaxAccountedHosts, MaxKeptFlows)
}

func (l *Ledger) plus(other *Ledger, list AccountList) Ledger {
	sum := Ledger{Rest: slices.Clone(l.Rest)}
	for i := range sum.Rest {
		sum.Rest[i].Add(other.Rest[i])
	}
	// A host that one of them had no room for has no whole count, so all of it goes to the rest.
	alone := func(lacking *Ledger) func(HostCount) bool {
		return func(host HostCount) bool {
			account := list.Find(host.Addr.IP())
			if lacking.Rest[account].Packets == 0 {
				return true
			}
			sum.Rest[account].Add(host.Count)
			return false
		}
	}
	sum.Hosts = mergeSorted(l.Hosts, other.Hosts, compareHosts, alone(other), alone(l), func(a, b HostCount) HostCount {
		a.Add(b.Count)
		a.Level = max(a.Level, b.Level)
		return a
	})
	always := func(KeptFlow) bool { return true }
	sum.Flows = mergeSorted(l.Flows, other.Flows, compareKept, always, always, func(a, b KeptFlow) KeptFlow {
		a.Add(b.Count)
		return a
	})
	return sum
}

// mergeSorted adds up the items that are in both lists, and asks whether to keep each of the others.
func mergeSorted[T any](a, b []T, compare func(T, T) int, keepA, keepB func(T) bool, plus func(T, T) T) []T {
	all := make([]T, 0, max(len(a), len(b)))
	for len(a)+len(b) > 0 {
		order := len(b) - len(a)
		if len(a) > 0 && len(b) > 0 {
			order = compare(a[0], b[0])
		}
		switch {
		case order == 0:
			all = append(all, plus(a[0], b[0]))
		case order < 0 && keepA(a[0]):
			all = append(all, a[0])
		case order > 0 && keepB(b[0]):
			all = append(all, b[0])
		}
		if order <= 0 {
			a = a[1:]
		}
		if order >= 0 {
			b = b[1:]
		}
	}
	return all
}

// Trimmed has at most so many hosts and flows in each direction. Further hosts go to the rest of their
// account, and the hosts with the most flows lose half of them until all fit.
func (a *Accounts) Trimmed(hosts, flows int) *Accounts {
	trimmed := *a
	for d := range trimmed.Ledgers {
		from := &a.Ledgers[d]
		l := Ledger{Hosts: slices.Clone(from.Hosts[:min(hosts, len(from.Hosts))]), Rest: slices.Clone(from.Rest)}
		for _, host := range from.Hosts[len(l.Hosts):] {
			l.Rest[a.List.Find(host.Addr.IP())].Add(host.Count)
		}
		l.keepFairly(from.Flows, a.List, Direction(d), flows)
		trimmed.Ledgers[d] = l
	}
	return &trimmed
}

// keepFairly also leaves out the flows that lie below their host's level, or whose host is not listed.
func (l *Ledger) keepFairly(flows []KeptFlow, list AccountList, d Direction, room int) {
	type owned struct{ flow, host int32 }
	var kept []owned
	for i := range flows {
		own := list.Host(d.Own(&flows[i].Key).IP())
		host, found := slices.BinarySearchFunc(l.Hosts, HostCount{Addr: own.Addr().As16()}, compareHosts)
		if found && own.IsValid() {
			kept = append(kept, owned{int32(i), int32(host)})
		}
	}
	for {
		kept = slices.DeleteFunc(kept, func(o owned) bool { return flows[o.flow].Level < l.Hosts[o.host].Level })
		if len(kept) <= room {
			break
		}
		held := make([]int, len(l.Hosts))
		for _, o := range kept {
			held[o.host]++
		}
		share := fair.Share(held, room)
		for host, count := range held {
			if count > share {
				l.Hosts[host].Level++
			}
		}
	}
	for _, o := range kept {
		l.Flows = append(l.Flows, flows[o.flow])
	}
}
