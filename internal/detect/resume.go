package detect

import (
	"hash/crc32"
	"net/netip"
	"slices"
	"strings"

	"github.com/sketchtap/sketchtap/packet"
)

// Suspend is Finish for live traffic. The attacks may well go on, so their events become unknown.
func (d *Detector) Suspend() {
	d.judgeSuspects()
	d.review(d.judged)
	for _, a := range d.alarms {
		a.suspended = true
		d.tell(a, d.judged)
	}
	d.alarms = nil
}

// Resume goes on with those findings from before a restart that are this detector's, so that it can see them end.
// One whose rule is gone is left to become unknown.
func (d *Detector) Resume(findings []Finding, now int64) {
	for i := range findings {
		f := &findings[i]
		isOwn := slices.Equal(f.FoundBy, []string{d.Name}) && (f.Scope == d.Instance || f.Scope == "" || d.Timing.ofDevices())
		if !isOwn || len(d.alarms) == MaxOpen {
			continue
		}
		about, found := d.subjectFor(f)
		if found && d.alarmAbout(about) == nil {
			d.alarms = append(d.alarms, d.resumed(f, about, now))
		}
	}
}

func (d *Detector) resumed(f *Finding, about subject, now int64) *alarm {
	a := d.newAlarm(about)
	a.finding = *f
	a.scope = f.Scope
	a.victim = f.VictimPrefix()
	a.onset = f.Start.UnixNano()
	a.last = max(a.onset, min(now, f.Last.UnixNano()-int64(d.Timing.grain)))
	a.calm = calmness{since: a.last, through: a.last, heard: now}
	a.words = 2 // neither the first nor the second
	a.measured = true
	a.peak = max(a.rule.load(f.PacketsPerSecond.Value, f.BitsPerSecond.Value/8))
	a.inheritedRate = f.PacketsPerSecond.Value
	a.inherited = true
	return a
}

// subjectFor prefers the rule of the finding's name. A default name is only a position, so another rule may do.
func (d *Detector) subjectFor(f *Finding) (about subject, found bool) {
	for number := range d.rules.list {
		r := &d.rules.list[number]
		candidate := subject{addr: f.VictimPrefix().Addr().As16(), rule: uint8(number), scan: f.Scanner != ""}
		switch {
		case candidate.scan:
			scanner, _ := asPrefix(f.Scanner)
			candidate.addr = scanner.Addr().As16()
		case r.perPrefix:
			candidate.addr = startOfPrefix(r, candidate.addr)
		case !f.VictimPrefix().IsSingleIP():
			continue
		}
		if r.outbound == (f.Direction == Outbound) && r.covers(&candidate) && (!found || r.name == f.Rule) {
			about = candidate
			found = true
		}
	}
	if d.Timing.ofDevices() {
		about.lane = laneOf(deviceOf(f))
	}
	return about, found
}

func startOfPrefix(r *rule, addr packet.Addr) packet.Addr {
	prefix, protected := r.prefixOf(&addr)
	if !protected {
		return addr
	}
	return prefix.Addr().As16()
}

// deviceOf falls back on the taps for a released finding. A device's tap is named by its address and an interface.
func deviceOf(f *Finding) string {
	_, err := netip.ParseAddr(f.Scope)
	if err == nil || len(f.Taps) == 0 {
		return f.Scope
	}
	device, _, _ := strings.Cut(f.Taps[0], " ")
	return device
}

func laneOf(device string) uint32 { return crc32.ChecksumIEEE([]byte(device)) }
