package limits

import (
	"math"
	"net/netip"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/service/spelling"
)

// leeway is by how much an event's times may miss its attack's.
const leeway = time.Second

type attack struct {
	id         string
	victim     netip.Prefix
	start, end int64
}

// attacks are the floods that events tell of.
type attacks struct {
	onHosts    map[netip.Prefix][]attack
	onPrefixes []attack
	all        []attack
}

func indexAttacks(options Options) attacks {
	index := attacks{onHosts: map[netip.Prefix][]attack{}}
	for _, e := range options.Attacks {
		victim, err := spelling.Prefix(e.Victim)
		if err != nil || e.Scanner != "" || (e.Direction == detect.Outbound) != options.Outbound {
			continue
		}
		a := attack{id: e.ID, victim: victim, start: e.Start.Add(-leeway).UnixNano(), end: math.MaxInt64}
		if !e.End.IsZero() {
			a.end = e.End.Add(leeway).UnixNano()
		}
		index.all = append(index.all, a)
		if victim.IsSingleIP() {
			index.onHosts[victim] = append(index.onHosts[victim], a)
		} else {
			index.onPrefixes = append(index.onPrefixes, a)
		}
	}
	return index
}

// on returns the id of an attack on any part of a host or prefix at some time from start to end, or "".
func (index *attacks) on(owner netip.Prefix, start, end int64) string {
	lists := [2][]attack{index.all}
	if owner.IsSingleIP() {
		lists = [2][]attack{index.onHosts[owner], index.onPrefixes}
	}
	for _, list := range lists {
		for i := range list {
			if a := &list[i]; a.start < end && start < a.end && a.victim.Overlaps(owner) {
				return a.id
			}
		}
	}
	return ""
}
