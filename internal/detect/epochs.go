package detect

import (
	"cmp"
	"hash/crc32"
	"maps"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// Network is the name of a detector that has every agent's traffic, with each packet once.
const Network = "network"

// AddEpoch judges the network's traffic of one epoch.
func (d *Detector) AddEpoch(view *reconcile.View) {
	digest := view.Digest()
	d.measured.noteTaps(view)
	samples := d.addDigest(digest, 0)
	for _, part := range view.Parts() { // pairs of different hashings are not one sample
		pairs, chance := part.Pairs()
		d.addScans(digest, samples, pairs, chance)
	}
	d.Advance(digest.End.UnixNano() - 1)
}

// AddExports judges what one switch or router has sent about an epoch. Devices are never added up,
// because nothing tells whether they saw the same packets.
func (d *Detector) AddExports(device string, digest *report.Digest) {
	d.measured.noteExports(digest)
	samples, distinct := d.addDigest(digest, crc32.ChecksumIEEE([]byte(device))), map[report.Pair]bool{}
	for i := 0; i < len(samples) && d.rules.CountPeers(); i++ {
		distinct[report.Pair{Src: samples[i].Key.Src, Dst: samples[i].Key.Dst}] = true
	}
	d.addScans(digest, samples, slices.Collect(maps.Keys(distinct)), 1)
	d.Advance(max(d.judged, min(digest.End.UnixNano()-1, time.Now().UnixNano())))
}

// addDigest returns the samples that some rule counts.
func (d *Detector) addDigest(digest *report.Digest, lane uint32) (samples []sample) {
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
	if start := digest.Start.UnixNano(); start > d.judged { // so that the whole epoch is judged at once
		d.Advance(start)
	}
	for i := range samples {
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
	a, fresh := d.alarmFor(about)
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
