package paths

import (
	"cmp"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// loader fills a network.
type loader struct {
	*network
	pointOf map[report.TapID]int
	byHash  map[uint64]*sample
	all     []*sample
}

// newLoader begins with the network's merged sample, of which every point can tell.
func newLoader(s *reconcile.Survey) *loader {
	l := &loader{network: &network{survey: s, byKey: map[packet.Key]*flow{}}, pointOf: map[report.TapID]int{}, byHash: map[uint64]*sample{}}
	since, until := s.Measured()
	l.margin = min(onItsWay.Microseconds(), (until-since)/10)
	l.addPoints()
	for i := range s.Samples {
		taken := l.sample(s.Samples[i].Hash, s.Evidence[s.Samples[i].Flow].Key)
		taken.surveyed = int32(i)
		for _, seen := range s.Samples[i].Seen {
			l.see(taken, seen.Point, &seen.Sighting, false)
		}
		first := l.points[0] // they all share its limits
		first.limits[first.slotOf(taken.hash)] = uint32(taken.hash>>32) + 1
	}
	return l
}

func (l *loader) noLimits() []uint32 { return slices.Repeat([]uint32{math.MaxUint32}, l.survey.Slots) }

func (l *loader) addPoints() {
	s, shared := l.survey, l.noLimits()
	for i := range s.Points {
		l.points = append(l.points, &point{Point: &s.Points[i], limits: shared})
	}
	for i := range s.Taps {
		tap, at := &s.Taps[i], s.PointOf[i]
		if at < 0 {
			at = len(l.points)
			label := estimate.TapName(s.Taps, i)
			idle := &reconcile.Point{Name: strconv.Quote(label), Label: label, Counters: tap.Counters, Findings: tap.Findings}
			l.points = append(l.points, &point{Point: idle, limits: l.noLimits(), own: true})
		}
		l.pointOf[tap.ID()] = at
		since := max(tap.Since, tap.First, s.From.UnixMicro())
		until := cmp.Or(max(tap.Until, tap.Last), s.To.UnixMicro())
		l.points[at].spans = append(l.points[at].spans, [2]int64{since, until})
		l.points[at].taps++
	}
}

func (l *loader) sample(hash uint64, key packet.Key) *sample {
	if l.byHash[hash] != nil {
		return l.byHash[hash]
	}
	if l.byKey[key] == nil {
		l.byKey[key] = &flow{key: key}
		l.flows = append(l.flows, l.byKey[key])
	}
	s := &sample{hash: hash, flow: l.byKey[key], surveyed: -1}
	l.byHash[hash] = s
	l.all = append(l.all, s)
	return s
}

func (l *loader) see(s *sample, at int, seen *report.Sighting, own bool) {
	p := l.points[at]
	packets := p.PacketsIn(seen)
	s.packets = max(s.packets, float32(packets))
	moment := seen.First
	if !seen.Timed {
		moment += int64(rng.Mix(s.hash) % uint64(l.survey.Epoch.Microseconds()))
	}
	s.seen = append(s.seen, sighting{
		at: moment, point: at, length: seen.Length, vlan: seen.VLAN, ttl: seen.TTL, dscp: seen.DSCP, flags: seen.TCPFlags,
		own: own, described: seen.Described, timed: seen.Timed,
		single:   seen.Timed && packets == 1 && seen.Frames == uint64(1+seen.Mirrored+seen.Echoes),
		merged:   seen.Segments > 0 || p.Findings.Examined == 0 && seen.Length > interval.LongestUsual, // a switch cannot say that it merges
		fragment: seen.Traits&packet.Fragment != 0,
		loops:    seen.Fallen >= reconcile.LoopFall && seen.Mirrored >= reconcile.LoopFall/2,
	})
}

// quietTaps lists those that have under half of the network's sample. The others' own would add little.
func (l *loader) quietTaps(wanted func(label string) bool) (taps []report.TapID) {
	held := make([]int, len(l.points))
	for _, s := range l.all {
		for _, seen := range s.seen {
			held[seen.point]++
		}
	}
	for i, at := range l.survey.PointOf {
		if at >= 0 && 2*held[at] < len(l.all) && wanted(l.points[at].Label) {
			taps = append(taps, l.survey.Taps[i].ID())
		}
	}
	return taps
}

// addOwn takes one tap's own Report.
func (l *loader) addOwn(r *report.Report) {
	at := l.pointOf[r.Taps[0].ID()]
	p := l.points[at]
	if !p.own {
		p.own, p.limits = true, l.noLimits()
	}
	var list []report.Sighting
	for hash, item := range r.Packets.All() {
		s, limit := l.sample(hash, item.Key), uint32(hash>>32)
		list = r.PacketSightings(hash, list[:0])
		if s.flow.key == item.Key && len(list) > 0 { // else two packets have one rank, and it cannot tell of the other
			l.see(s, at, &list[0], true)
			limit++
		}
		p.limits[p.slotOf(hash)] = min(p.limits[p.slotOf(hash)], limit)
	}
	for _, item := range r.Flows.All() {
		f := l.byKey[item.Key]
		if f != nil && p.taps == 1 && item.Sightings >= countedSamples {
			f.counts = append(f.counts, count{at, float64(item.Sightings)})
		}
	}
}

// finish keeps what the points can vouch for, and puts it in order.
func (l *loader) finish(filter *traffic.Filter) *network {
	l.heedNamedTaps(filter)
	for i, p := range l.points {
		p.chance, p.heard = l.chanceAt(i), map[int64]bool{}
	}
	for _, s := range l.all {
		l.admit(s)
	}
	for i := range l.survey.Files {
		l.addSurveyed(i)
	}
	l.flows = slices.DeleteFunc(l.flows, func(f *flow) bool { return len(f.samples) == 0 })
	l.order()
	l.pick(filter)
	return l.network
}

// heedNamedTaps gives up the samples of which a tap that the filter names cannot tell.
func (l *loader) heedNamedTaps(filter *traffic.Filter) {
	for _, named := range l.points {
		isNamed := func(x *traffic.Expression) bool {
			return x.Test == traffic.PassesTap && strings.HasPrefix(named.Label+" ", x.Text+" ")
		}
		if !filter.Expression.Has(isNamed) {
			continue
		}
		for _, p := range l.points {
			if p.own {
				lowerTo(p.limits, named.limits)
			}
		}
	}
}

func (l *loader) admit(s *sample) {
	all := s.seen
	s.seen = all[:0]
	for _, seen := range all {
		p := l.points[seen.point]
		if seen.own != p.own || !p.canTell(s) {
			continue
		}
		if s.find(seen.point) >= 0 { // in two files of one capture
			s.flow.repeats = true
			continue
		}
		s.seen = append(s.seen, seen)
		s.loops = s.loops || seen.loops
		p.samples = append(p.samples, s)
		p.heard[seen.at/l.survey.Epoch.Microseconds()] = true
	}
	if len(s.seen) > 0 {
		s.flow.samples = append(s.flow.samples, s)
		s.flow.repeats = s.flow.repeats || s.packets > 1 && !s.loops
	}
}

// addSurveyed takes what the survey knows of a flow beyond its samples.
func (l *loader) addSurveyed(i int) {
	evidence, dossier := &l.survey.Evidence[i], &l.survey.Files[i]
	f := l.byKey[evidence.Key]
	if f == nil {
		return
	}
	f.repeats = f.repeats || evidence.Repeats
	for _, w := range dossier.Witnesses {
		if dossier.Counted {
			f.counts = append(f.counts, count{w.Point, w.Frames})
		}
	}
}
