package billing

import (
	"math"
	"net/netip"
	"slices"

	"github.com/sketchtap/sketchtap/internal/record/usage"
	"github.com/sketchtap/sketchtap/report"
)

// maxGroups is room for a /12 and then some. It also bounds the hosts whose group is remembered.
const maxGroups = 1<<20 + 1<<16

// groupKey is a host, a name or a tap. Hosts that have no name go by their accounted prefix.
type groupKey struct {
	host    usage.Host
	name    string
	unnamed bool
}

// membership finds the group of each row.
type membership struct {
	request *Request
	only    map[groupKey]bool // nil for all
	groups  []*group
	byKey   map[groupKey]*group
	crowded bool
	// straddled says that a name changed within a step of some host.
	straddled bool

	known map[usage.Host]member
	// before has the members of the last step in each direction, in order. Most steps have the same.
	before [2][]member
	spare  []member
	found  []*group
}

// member is a host, with the group that it is in until some time. That is nil for one that was not asked for.
type member struct {
	usage.Host
	group *group
	until int64
}

func newMembership(r *Request, only []*group) membership {
	m := membership{request: r, byKey: map[groupKey]*group{}, known: map[usage.Host]member{}}
	if only != nil {
		m.only = map[groupKey]bool{}
	}
	for _, g := range only {
		m.only[g.groupKey] = true
	}
	return m
}

func (m *membership) isAskedFor(host usage.Host) bool {
	return len(m.request.Hosts) == 0 || slices.ContainsFunc(m.request.Hosts, host.Prefix().Overlaps)
}

// groupsOf gives a group or nil for each of a table's rows. The list is good until the next call.
func (m *membership) groupsOf(t *usage.Table, d report.Direction, rows []usage.Row) []*group {
	m.found = m.found[:0]
	if m.request.Group == byTap {
		return m.tapsOf(t, rows)
	}
	before, now := m.before[d], m.spare[:0]
	var accounts report.AccountList
	for i := range rows {
		host := rows[i].Host
		for len(before) > 0 && before[0].Host != host && before[0].Compare(host) < 0 {
			before = before[1:]
		}
		var one member
		if len(before) > 0 && before[0].Host == host {
			one, before = before[0], before[1:]
		} else {
			one = m.known[host]
		}
		if one.until <= t.Start {
			if accounts == nil {
				accounts = t.Accounts()
			}
			one = m.enrol(host, accounts, t.Start)
		}
		m.straddled = m.straddled || one.until < t.End
		now = append(now, one)
		m.found = append(m.found, one.group)
	}
	m.before[d], m.spare = now, m.before[d]
	return m.found
}

func (m *membership) tapsOf(t *usage.Table, rows []usage.Row) []*group {
	groups := make([]*group, len(t.Taps))
	for i := range rows {
		row := &rows[i]
		if !m.isAskedFor(row.Host) {
			m.found = append(m.found, nil)
			continue
		}
		if groups[row.Tap] == nil {
			groups[row.Tap] = m.group(groupKey{name: t.Taps[row.Tap].Name})
		}
		m.found = append(m.found, groups[row.Tap])
	}
	return m.found
}

// enrol finds the group that a host is in at a time.
func (m *membership) enrol(host usage.Host, accounts report.AccountList, at int64) member {
	one := member{Host: host, until: math.MaxInt64}
	if m.isAskedFor(host) {
		addr, key := host.Prefix().Addr(), groupKey{host: host}
		if m.request.Group == byName && !host.Rest {
			key = groupKey{}
			key.name, one.until = m.request.Directory.NameAt(addr, at)
		}
		switch {
		case key == groupKey{}:
			key = groupKey{host: usage.HostOf(accountOf(host, accounts)), unnamed: true}
		case len(m.groups) >= maxGroups && m.byKey[key] == nil:
			key = groupKey{host: usage.RestOf(accountOf(host, accounts))}
			m.crowded = true
		}
		one.group = m.group(key)
		m.addMember(one.group, addr)
	}
	if len(m.known) < maxGroups {
		m.known[host] = one
	}
	return one
}

// maxMembers bounds the hosts by which a name's time is told.
const maxMembers = 4096

func (m *membership) addMember(g *group, addr netip.Addr) {
	if g != nil && g.name != "" && len(g.members) < maxMembers {
		g.members = append(g.members, addr)
	}
}

func accountOf(host usage.Host, accounts report.AccountList) netip.Prefix {
	i := accounts.Find(host.Prefix().Addr())
	if i < 0 {
		return host.Prefix()
	}
	return accounts[i].Prefix
}

func (m *membership) group(key groupKey) *group {
	g := m.byKey[key]
	if g == nil && (m.only == nil || m.only[key]) {
		g = &group{groupKey: key}
		m.byKey[key] = g
		m.groups = append(m.groups, g)
	}
	return g
}
