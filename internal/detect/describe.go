package detect

import (
	"math"
	"net/netip"
	"slices"

	"github.com/sketchtap/sketchtap/internal/detect/flowspec"
	"github.com/sketchtap/sketchtap/internal/detect/vector"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

// The kinds that are about an attack's spread. Package vector names the others.
const (
	CarpetBombing = "carpet bombing"
	Scan          = "scan"
)

// covered is the share of an attack that a narrower prefix must keep to be its victim.
const covered = 0.95

// describe says in the alarm's finding what the attack is, how to filter it, and what still arrives.
func (d *Detector) describe(a *alarm, now int64) {
	isFirst := a.baseline == nil
	if isFirst {
		a.baseline = d.baselineOf(a)
	}
	if !a.inherited {
		a.describeAttack(d.length(a))
	}
	if a.scan {
		return
	}
	if isFirst {
		d.startArrivals(a)
	}
	d.tellArrivals(a, now)
}

func (a *alarm) describeAttack(seconds float64) {
	f := &a.finding
	m := a.mix(seconds)
	if !a.victim.IsValid() { // it may not change, or an action could not be undone
		a.victim = a.findVictim(m, a.ownEnd())
		f.Victim = nameOf(a.victim)
	}
	found := vector.Describe(a.evidenceOver(seconds))
	f.Kind = found.Kind
	if a.scan {
		f.Kind = Scan
		f.Scanner = a.addr.IP().String()
	} else if !a.victim.IsSingleIP() && !a.rule.outbound {
		f.Kind = CarpetBombing
		f.Vector = found.Kind
	}
	a.setFilter(&found)
	attack := m.where(func(s *sample) bool { return found.Match.Picks(new(s.packet())) })
	f.Sources = attack.parts(source)
	f.Destinations = attack.parts(destination)
	// The usual traffic is not taken out here. It may have moved to other taps, and the silence of any of these must not end the event.
	f.Taps = slices.DeleteFunc(slices.Clone(attack), func(p portion) bool { return p.rate < 0 }).taps()
}

// observe takes a sample that has come while the alarm is open.
func (a *alarm) observe(s *sample) {
	a.evidence.add(*s)
	if a.baseline != nil {
		a.baseline.busyUntil = max(a.baseline.busyUntil, s.at)
		a.arrivals.add(s, a.finding.Match)
	}
}

func (a *alarm) ownEnd() end {
	if a.rule.outbound {
		return source
	}
	return destination
}

// counts reports whether traffic like a usual sample would be in the alarm's evidence.
func (a *alarm) counts(s *sample) bool {
	return s.rules>>a.subject.rule&1 != 0 && (!a.scan || s.Key.Src == a.addr)
}

// mix takes the usual traffic out, unless the attack crept up and so cannot be told from it.
func (a *alarm) mix(seconds float64) (m mix) {
	add := func(samples []sample, factor float64) {
		for i := range samples {
			s := &samples[i]
			amount := s.Packets
			if a.byBits {
				amount = s.Bytes
			}
			if s.at <= a.last && (factor > 0 || a.counts(s)) {
				m = append(m, portion{s, float64(amount) * factor})
			}
		}
	}
	add(a.evidence.samples, 1/seconds)
	during := m
	if a.baseline.isKnown() {
		add(a.baseline.samples, -1/a.baseline.seconds)
	}
	if m.sum() < during.sum()/5 {
		return during
	}
	return m
}

func (a *alarm) evidenceOver(seconds float64) vector.Evidence {
	e := vector.Evidence{
		Victim: a.victim, Outbound: a.rule.outbound, ByBits: a.byBits, HasHistory: a.baseline.isKnown(),
		IsCalm: func(packets, bytes float64) bool { return !a.scan && max(a.rule.load(packets, bytes)) < 1 },
	}
	if a.scan && !a.rule.outbound && a.addr.IP().Is4() == a.victim.Addr().Is4() {
		e.Peer = hostOf(a.addr.IP())
	}
	if a.words > 1 { // the first word rested on little
		e.Previous = a.finding.Match
	}
	own := a.ownEnd()
	for i := range a.evidence.samples {
		s := &a.evidence.samples[i]
		if s.at <= a.last && a.victim.Contains(own(s).IP()) {
			e.Samples = append(e.Samples, s.over(seconds))
		}
	}
	for i := 0; e.HasHistory && i < len(a.baseline.samples); i++ {
		s := &a.baseline.samples[i]
		if a.victim.Contains(own(s).IP()) {
			usual := s.over(a.baseline.seconds)
			usual.Before = true
			usual.Uncounted = !a.counts(s)
			e.Samples = append(e.Samples, usual)
		}
	}
	return e
}

func (s *sample) over(seconds float64) vector.Sample {
	packets := tallyOf(&s.Record).packets
	return vector.Sample{
		Packet: s.packet(), KnowsFlags: s.HasFlags || s.Key.Proto != traffic.TCP, KnowsLength: s.IPLength != 0, KnowsFragment: s.HasFlags || s.Fragment,
		Rate: float64(packets.value) / seconds, Variance: float64(packets.variance) / (seconds * seconds),
	}
}

// packet guesses what a record of several packets does not tell.
func (s *sample) packet() flowspec.Packet {
	p := flowspec.Packet{Key: s.Key, Length: s.IPLength, Flags: flowspec.Flags(s.Flags), Fragment: s.Fragment}
	if p.Length == 0 {
		p.Length = uint16(min(s.Bytes/s.Packets, math.MaxUint16))
	}
	if !s.HasFlags && (p.Flags == 0 || p.Flags&flowspec.ACK != 0) { // as most segments of a connection are
		p.Flags = flowspec.ACK
	}
	return p
}

func (a *alarm) setFilter(found *vector.Description) {
	f := &a.finding
	f.Match = found.Match
	f.AttackShare = found.AttackShare
	f.UsualShare = found.UsualShare
	spelled := found.Match
	if len(spelled) == 0 && a.rule.outbound { // with no samples, the filter can only lead to the victim's traffic
		spelled = flowspec.Match{{Source: a.victim}}
	} else if len(spelled) == 0 {
		spelled = flowspec.Match{{Destination: a.victim}}
	}
	f.Filter = spelled.Filter(framingOf(a.evidence.samples))
	f.Tcpdump = spelled.Tcpdump()
}

// framingOf allows for Ethernet's header even where the source has left it out, as NetFlow does.
func framingOf(samples []sample) flowspec.Framing {
	const header, shortestUnpadded, longestPadded = 14, 46, 80
	framing := flowspec.Framing{Least: header, Most: header}
	for i := range samples {
		s := &samples[i]
		added := int(s.Length) - int(s.IPLength)
		switch {
		case s.IPLength == 0 || added < 0:
		case s.IPLength < shortestUnpadded && added > 0:
			framing.Padded = max(framing.Padded, min(int(s.Length), longestPadded))
		default:
			framing.Least = min(framing.Least, added)
			framing.Most = max(framing.Most, added)
		}
	}
	return framing
}

func (a *alarm) findVictim(m mix, own end) netip.Prefix {
	if a.scan && a.rule.outbound || !a.scan && !a.rule.perPrefix {
		return hostOf(a.addr.IP())
	}
	whole, _ := a.rule.prefixOf(&a.addr)
	hosts := rank(m, own)
	switch part, found := m.narrowest(own, covered*m.sum()); {
	case len(hosts) == 0:
	case a.scan:
		whole, _ = a.rule.prefixOf(&hosts[0].key)
	case hosts[0].rate >= 0.8*m.sum():
		return hostOf(hosts[0].key.IP())
	case found && part.Bits() > whole.Bits():
		return part
	}
	return whole
}
