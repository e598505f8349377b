package detect

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// Network is the name of a detector that has every agent's traffic, with each packet once.
const Network = "network"

// Epoch is the network's traffic of one epoch.
type Epoch struct {
	Digest *report.Digest
	// Measured has the taps that saw nearly all of it, by their agents' names and by their own.
	Measured map[string]bool

	view *reconcile.View // nil if there is only the digest
}

// EpochOf takes the view of one epoch.
func EpochOf(view *reconcile.View) *Epoch {
	e := &Epoch{Digest: view.Digest(), Measured: map[string]bool{}, view: view}
	length := view.To.Sub(view.From).Microseconds()
	for i := range view.Taps {
		tap := &view.Taps[i]
		wasThere := tap.Since == 0 || tap.Until-tap.Since >= length*9/10
		if wasThere && tap.Dropped <= tap.Frames/4 {
			e.Measured[tap.Agent] = true
			e.Measured[tap.Agent+" "+tap.Input] = true
		}
	}
	return e
}

// AddEpoch judges an epoch of a recording or of history.
func (d *Detector) AddEpoch(view *reconcile.View) { d.AddPastEpoch(EpochOf(view)) }

// AddPastEpoch is AddEpoch for an Epoch.
func (d *Detector) AddPastEpoch(e *Epoch) { d.addEpoch(e, everyAlarm) }

// AddLiveEpoch judges an epoch that may lack some taps. It shows an attack to be low only if it has those that carried it,
// but for any that the attack has long outlasted. lastReport gives the end of a tap's latest epoch.
func (d *Detector) AddLiveEpoch(e *Epoch, lastReport func(tap string) int64, now int64) {
	d.followClock(now)
	d.addEpoch(e, func(a *alarm) bool {
		return !slices.ContainsFunc(a.finding.Taps, func(tap string) bool {
			return !e.Measured[tap] && a.last-lastReport(tap) < int64(UnknownLimit)
		})
	})
}

func (d *Detector) addEpoch(e *Epoch, covers func(*alarm) bool) {
	end := e.Digest.End.UnixNano() - 1
	samples := d.addDigest(e.Digest, 0, end)
	if e.view != nil {
		d.measured.noteTaps(e.view)
		for _, part := range e.view.Parts() { // pairs of different hashings are not one sample
			pairs, chance := part.Pairs()
			d.addScans(e.Digest, samples, pairs, chance)
		}
	}
	d.judgeSuspects()
	d.observe(e.Digest.Start.UnixNano()-1, end, covers)
	d.review(end)
}

// AddExports is AddLiveExports for history.
func (d *Detector) AddExports(device string, digest *report.Digest) {
	d.AddLiveExports(device, digest, max(d.judged, digest.End.UnixNano()))
}

// AddLiveExports judges what one switch or router has sent about an epoch. Devices are never added up,
// because nothing tells whether they saw the same packets.
//
// A device has a digest of the present epoch whenever it sends anything. Only that shows that it is there,
// and so that its own attacks are low. The digest of an earlier epoch has just the flows that were exported late.
func (d *Detector) AddLiveExports(device string, digest *report.Digest, now int64) {
	d.followClock(now)
	d.measured.noteExports(digest)
	d.device = device
	lane := laneOf(device)
	end := min(digest.End.UnixNano()-1, now)
	samples := d.addDigest(digest, lane, end)
	distinct := map[report.Pair]bool{}
	for i := 0; i < len(samples) && d.rules.CountPeers(); i++ {
		distinct[report.Pair{Src: samples[i].Key.Src, Dst: samples[i].Key.Dst}] = true
	}
	d.addScans(digest, samples, slices.Collect(maps.Keys(distinct)), 1)
	d.judgeSuspects()
	isPresent := now-end < int64(digest.End.Sub(digest.Start))
	d.observe(digest.Start.UnixNano()-1, end, func(a *alarm) bool { return a.lane == lane && (isPresent || d.Replay) })
	d.review(max(d.judged, end))
}

// pass is for a time within a digest, or before one. Only in a recording does its passing show anything.
func (d *Detector) pass(now int64) {
	if d.Replay && !d.Timing.ofDevices() {
		d.Advance(now)
		return
	}
	d.judgeSuspects()
	d.judged = now
	d.usual.advance(now)
}

// addDigest returns the samples that some rule counts.
func (d *Detector) addDigest(digest *report.Digest, lane uint32, end int64) (samples []sample) {
	taps := make([][]string, len(digest.Routes))
	for i, hops := range digest.Routes {
		for _, hop := range hops {
			taps[i] = append(taps[i], digest.Taps[hop.Tap])
		}
	}
	step := uint32(d.Timing.grain / time.Second)
	for _, record := range digest.Records {
		pieces := (max(record.Last, record.First)-record.First)/step + 1
		if record.Packets <= 0 || !d.rules.mayCount(&record.Key) {
			continue
		}
		record.Packets, record.Bytes, record.Variance = record.Packets/float32(pieces), record.Bytes/float32(pieces), record.Variance*float32(pieces)
		for piece := range pieces {
			at := digest.Start.Add(time.Duration(record.First+piece*step) * time.Second).UnixNano()
			samples = append(samples, sample{Record: record, at: at, lane: lane, taps: taps[record.Route]})
		}
	}
	slices.SortStableFunc(samples, func(a, b sample) int { return cmp.Compare(a.at, b.at) })
	start := min(digest.Start.UnixNano(), end)
	if start > d.judged || d.Replay && !d.Timing.ofDevices() { // so that the whole epoch is judged at once
		d.pass(start)
	}
	for i := range samples {
		if samples[i].at-d.judged >= int64(d.Timing.check) && samples[i].at <= end { // before the counters forget
			d.pass(samples[i].at)
		}
		d.add(&samples[i], digest)
	}
	return samples
}

func (rules *Rules) mayCount(key *packet.Key) bool {
	return slices.ContainsFunc(rules.list, func(r rule) bool {
		own := r.ownEnd(key)
		_, protected := r.prefixOf(own)
		return protected
	})
}

// addScans looks for sources that reach too many addresses. Each distinct pair has had the chance to be in the list.
func (d *Detector) addScans(digest *report.Digest, samples []sample, pairs []report.Pair, chance float64) {
	for number := range d.rules.list {
		r := &d.rules.list[number]
		if r.peers == 0 {
			continue
		}
		counts := map[packet.Addr]float64{}
		for _, pair := range pairs {
			if key := (packet.Key{Src: pair.Src, Dst: pair.Dst}); (&Rules{list: d.rules.list[number : number+1]}).mayCount(&key) {
				counts[pair.Src]++
			}
		}
		maps.DeleteFunc(counts, func(src packet.Addr, count float64) bool {
			return count/chance < sustained*r.peers || r.exempt.Has(src.IP())
		})
		own := map[packet.Addr][]*sample{}
		for i := range samples {
			if s := &samples[i]; counts[s.Key.Src] > 0 {
				own[s.Key.Src] = append(own[s.Key.Src], s)
			}
		}
		for _, scanner := range slices.SortedFunc(maps.Keys(own), func(a, b packet.Addr) int { return cmp.Or(cmp.Compare(counts[b], counts[a]), a.IP().Compare(b.IP())) }) {
			d.judgeScan(subject{addr: scanner, lane: own[scanner][0].lane, rule: uint8(number), scan: true}, own[scanner], counts[scanner], chance, digest.End.Sub(digest.Start))
		}
	}
}

// judgeScan takes a source's samples in order, and how many of its pairs were sampled.
func (d *Detector) judgeScan(about subject, samples []*sample, pairs, chance float64, epoch time.Duration) {
	// Pairs have no ports, so the packets tell what share of them passes the filter.
	r, reached, passed := &d.rules.list[about.rule], map[packet.Addr]bool{}, map[packet.Addr]bool{}
	samples = slices.DeleteFunc(samples, func(s *sample) bool {
		own := r.ownEnd(&s.Key)
		if _, protected := r.prefixOf(own); protected {
			reached[s.Key.Dst] = true
		}
		if s.rules>>about.rule&1 != 0 {
			passed[s.Key.Dst] = true
		}
		return s.rules>>about.rule&1 == 0
	})
	if len(samples) == 0 {
		return
	}
	pairs *= float64(len(passed)) / float64(len(reached))
	peers := amount{float32(pairs / chance), float32(pairs * (1 - chance) / (chance * chance))}
	isOpen := slices.ContainsFunc(d.alarms, func(a *alarm) bool { return a.subject == about })
	if !peers.surelyAbove(r.peers) && (!isOpen || float64(peers.value) < sustained*r.peers) {
		return
	}
	a, fresh := d.alarmFor(about, samples[len(samples)-1].at)
	if a == nil {
		return
	} else if fresh {
		a.onset = samples[0].at
	}
	var sum tally
	for _, s := range samples {
		one := tallyOf(&s.Record)
		sum.add(&one)
		a.evidence.add(*s)
	}
	if a.last = max(a.last, samples[len(samples)-1].at); float64(peers.value) > a.finding.Peers.Value {
		seconds := min(epoch, time.Duration(a.last-samples[0].at)+d.Timing.grain).Seconds()
		a.finding.Peers, _ = (&tally{packets: peers}).rates(1)
		a.finding.PacketsPerSecond, a.finding.BitsPerSecond = sum.rates(seconds)
		a.finding.Peak = moment(a.last)
	}
}
