package usage

import (
	"cmp"
	"slices"

	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/report"
)

// MaxRows bounds a table's hosts in each direction. Further hosts go to the rest of their prefix.
const MaxRows = report.MaxAccountedHosts

// Plus is the table of the different packets of two. Either may be nil, and neither is changed.
func (t *Table) Plus(other *Table) *Table { return t.plus(other, false) }

const lateNote = "Reports came after the others of their epoch had been merged, so a host's traffic that only they saw may be only in its upper bound"

// PlusLate is for Reports that could not be reconciled with the others of their epoch. They may have the same packets,
// so a host that another tap has seen gets them only in its upper bound.
func (t *Table) PlusLate(late *Table) *Table { return t.plus(late, true) }

func (t *Table) plus(other *Table, isLate bool) *Table {
	if t == nil || other == nil {
		return cmp.Or(t, other)
	}
	sum := &Table{
		Start: min(t.Start, other.Start), End: max(t.End, other.End), Gapless: t.Gapless && other.Gapless, Unit: max(t.Unit, other.Unit),
		Taps: slices.Clone(t.Taps), Notes: record.Join([]record.Span{{Notes: t.Notes}, {Notes: other.Notes}}).Notes,
	}
	numbers := sum.adopt(other.Taps)
	for d := range sum.Hosts {
		theirs := slices.Clone(other.EachTap(report.Direction(d)))
		for i := range theirs {
			theirs[i].Tap = numbers[theirs[i].Tap]
		}
		slices.SortFunc(theirs, compareByTap)
		ours, added := t.EachTap(report.Direction(d)), other.Hosts[d]
		if isLate {
			added = sum.doubtShared(added, ours, numbers)
		}
		sum.SetRows(report.Direction(d), addHosts(t.Hosts[d], added), addByTap(ours, theirs))
	}
	return sum
}

// doubtShared takes late hosts, what each tap has counted before, and the late taps.
func (t *Table) doubtShared(late, before []Row, lateTaps []uint32) []Row {
	late = slices.Clone(late)
	for i := range late {
		first, _ := slices.BinarySearchFunc(before, Row{Host: late[i].Host}, compareByTap)
		own := before[first:][:runOf(before[first:], late[i].Host)]
		if !slices.ContainsFunc(own, func(r Row) bool { return !slices.Contains(lateTaps, r.Tap) }) {
			continue
		}
		var bound Amounts
		bound.AllowAllOf(&late[i].Amounts)
		late[i].Amounts = bound
		if !slices.Contains(t.Notes, lateNote) {
			t.Notes = append(slices.Clip(t.Notes), lateNote)
		}
	}
	return late
}

// adopt takes in another table's taps, and returns their numbers here.
func (t *Table) adopt(taps []Tap) (numbers []uint32) {
	byName := map[string][]int{}
	for i, tap := range t.Taps {
		byName[tap.Name] = append(byName[tap.Name], i)
	}
	for _, tap := range taps {
		named := byName[tap.Name]
		same := slices.IndexFunc(named, func(i int) bool { return slices.Equal(t.Taps[i].List, tap.List) })
		if same < 0 {
			numbers = append(numbers, uint32(len(t.Taps)))
			t.Taps = append(t.Taps, tap)
			continue
		}
		known := &t.Taps[named[same]]
		known.Measured = known.Measured.Plus(tap.Measured)
		known.Dropped += tap.Dropped
		numbers = append(numbers, uint32(named[same]))
	}
	return numbers
}

func compareByTap(a, b Row) int { return cmp.Or(a.Compare(b.Host), cmp.Compare(a.Tap, b.Tap)) }

func addByTap(a, b []Row) []Row {
	sum := make([]Row, 0, max(len(a), len(b)))
	for len(a)+len(b) > 0 {
		if len(a) == 0 || len(b) > 0 && compareByTap(a[0], b[0]) > 0 {
			a, b = b, a
		}
		last := len(sum) - 1
		if last >= 0 && compareByTap(sum[last], a[0]) == 0 {
			sum[last].Add(&a[0].Amounts)
		} else {
			sum = append(sum, a[0])
		}
		a = a[1:]
	}
	return sum
}

// hostReader goes through a table's hosts.
type hostReader struct {
	rows []Row
	rest *Row // the latest that it has passed
}

func (r *hostReader) next() Row {
	row := &r.rows[0]
	r.rows = r.rows[1:]
	if row.Rest {
		r.rest = row
	}
	return *row
}

// addHosts allows for a host that one table lacks to be in that table's rest.
func addHosts(ours, theirs []Row) []Row {
	sum := make([]Row, 0, max(len(ours), len(theirs)))
	a, b := &hostReader{rows: ours}, &hostReader{rows: theirs}
	for len(a.rows)+len(b.rows) > 0 {
		if len(a.rows) == 0 || len(b.rows) > 0 && a.rows[0].Compare(b.rows[0].Host) > 0 {
			a, b = b, a
		}
		row := a.next()
		switch {
		case len(b.rows) > 0 && b.rows[0].Host == row.Host:
			row.Add(new(b.next().Amounts))
		case b.rest != nil && !row.Rest && b.rest.Prefix().Overlaps(row.Prefix()):
			row.AllowAllOf(&b.rest.Amounts)
		}
		sum = append(sum, row)
	}
	return sum
}

// SetRows takes the hosts, and all that each tap counted of them, both in order. It keeps and changes the slices.
func (t *Table) SetRows(d report.Direction, hosts, byTap []Row) {
	t.Hosts[d], t.byTap[d] = hosts, nil
	for i := range hosts {
		host := &hosts[i]
		own := byTap[:runOf(byTap, host.Host)]
		byTap = byTap[len(own):]
		if len(own) == 0 {
			continue
		}
		host.Tap = slices.MaxFunc(own, func(a, b Row) int { return cmp.Compare(a.Bytes.Value, b.Bytes.Value) }).Tap
		if len(own) > 1 || own[0].Bytes.Value != host.Bytes.Value {
			t.byTap[d] = append(t.byTap[d], own...)
		}
	}
	if len(hosts) > MaxRows {
		t.trim(d, MaxRows/2)
	}
}

// runOf counts the first rows that are of one host.
func runOf(rows []Row, host Host) (count int) {
	for count < len(rows) && rows[count].Host == host {
		count++
	}
	return count
}

// trim moves the smallest hosts to the rest of their prefix.
func (t *Table) trim(d report.Direction, room int) {
	sizes := make([]float64, len(t.Hosts[d]))
	for i := range sizes {
		sizes[i] = t.Hosts[d][i].Bytes.Value
	}
	slices.Sort(sizes)
	cut, list := sizes[len(sizes)-room], t.Accounts()
	hosts, byTap := t.Hosts[d], slices.Clone(t.EachTap(d))
	left := byTap
	for i := range hosts {
		host := &hosts[i]
		own := left[:runOf(left, host.Host)]
		left = left[len(own):]
		if host.Bytes.Value > cut || host.Rest {
			continue
		}
		host.Host, host.Tap = RestOf(list[list.Find(host.Prefix().Addr())].Prefix), 0
		for j := range own {
			own[j].Host = host.Host
		}
	}
	for i := range hosts {
		hosts[i].Tap = 0
	}
	t.SetRows(d, Sorted(hosts), Sorted(byTap))
}

// Sorted orders rows by host and tap, and adds up those that agree in both. It changes the slice.
func Sorted(rows []Row) []Row {
	slices.SortStableFunc(rows, compareByTap)
	return addByTap(rows, nil)
}

// Accounts are the prefixes that any of the taps accounts.
func (t *Table) Accounts() report.AccountList {
	var all []report.Account
	for i, tap := range t.Taps {
		if i == 0 || !slices.Equal(tap.List, t.Taps[i-1].List) {
			all = append(all, tap.List...)
		}
	}
	return report.NewAccountList(all...)
}

// EachTap has what each tap counted of each host, ordered by host. The caller does not change it.
func (t *Table) EachTap(d report.Direction) []Row {
	byTap := t.byTap[d]
	if len(byTap) == 0 {
		return t.Hosts[d]
	}
	all := make([]Row, 0, len(t.Hosts[d])+len(byTap))
	for _, host := range t.Hosts[d] {
		own := runOf(byTap, host.Host)
		if own == 0 {
			all = append(all, host)
		}
		all = append(all, byTap[:own]...)
		byTap = byTap[own:]
	}
	return all
}

// OfAgent is what one agent saw, or nil. Where several of its inputs saw a host, they may have seen the same packets.
func (t *Table) OfAgent(agent string) *Table {
	isOther := func(tap Tap) bool { return tap.Agent != agent }
	if agent == "" || !slices.ContainsFunc(t.Taps, isOther) {
		return t
	}
	own := &Table{Start: t.Start, End: t.End, Gapless: t.Gapless, Unit: t.Unit, Notes: t.Notes}
	numbers := make([]uint32, len(t.Taps))
	for i, tap := range t.Taps {
		numbers[i] = uint32(len(own.Taps))
		if !isOther(tap) {
			own.Taps = append(own.Taps, tap)
		}
	}
	if len(own.Taps) == 0 {
		return nil
	}
	for d := range own.Hosts {
		var hosts, byTap []Row
		for _, row := range t.EachTap(report.Direction(d)) {
			if isOther(t.Taps[row.Tap]) {
				continue
			}
			row.Tap = numbers[row.Tap]
			byTap = append(byTap, row)
			last := len(hosts) - 1
			if last >= 0 && hosts[last].Host == row.Host {
				before := hosts[last].Amounts
				hosts[last].Add(&row.Amounts)
				hosts[last].MayRepeat(&before, &row.Amounts, 1)
			} else {
				hosts = append(hosts, row)
			}
		}
		own.SetRows(report.Direction(d), hosts, byTap)
	}
	return own
}
