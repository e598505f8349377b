package billing

import (
	"math"
	"net/netip"
	"slices"
	"sync"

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

// membership finds the group of each host.
type membership struct {
	request *Request
	only    map[groupKey]bool // nil for all

	lock    sync.Mutex // the two directions are read at once
	groups  []*group
	byKey   map[groupKey]*group
	known   map[usage.Host]member
	crowded bool
	groupMaker
}

// member is a host, with the group that it is in for some time. That is nil for one that was not asked for.
type member struct {
	group       *group
	from, until int64
}

func newMembership(r *Request, only []*group) *membership {
	m := &membership{request: r, byKey: map[groupKey]*group{}, known: map[usage.Host]member{}}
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

// memberIn finds the group that a host is in when a step begins.
func (m *membership) memberIn(t *usage.Table, host usage.Host, accounts func() report.AccountList) member {
	m.lock.Lock()
	defer m.lock.Unlock()
	one := m.known[host]
	if t.Start < one.from || one.until <= t.Start { // the other direction may be ahead
		return m.enrol(host, accounts(), t.Start)
	}
	return one
}

func (m *membership) forgetRankings(d report.Direction) {
	m.lock.Lock()
	defer m.lock.Unlock()
	for _, g := range m.groups {
		g.sides[d].ranking = ranking{}
	}
}

func (m *membership) groupOfTap(name string) *group {
	m.lock.Lock()
	defer m.lock.Unlock()
	return m.group(groupKey{name: name})
}

// enrol finds the group that a host is in at a time.
func (m *membership) enrol(host usage.Host, accounts report.AccountList, at int64) member {
	one := member{from: at, until: math.MaxInt64}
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
		if one.group != m.known[host].group {
			m.addMember(one.group, addr)
		}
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
		g = m.newGroup(key, m.request.Group != byHost || key.host.Rest)
		m.byKey[key] = g
		m.groups = append(m.groups, g)
	}
	return g
}
