package estimate

import (
	"cmp"
	"math"
	"slices"
	"sync"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// survey works out who saw what, and whose word counts. It leaves each flow's evidence in the View.
type survey struct {
	*View
	points  []point
	pointOf []int // by tap; -1 for one that saw no packet
	clocks  clocks
	links   map[pointPair]*link

	samples []sample
	files   []dossier // as v.flows
}

// sample is an identity of the packet sample.
type sample struct {
	flow    int
	seen    []sighting
	unnamed float64 // taps that saw it too, where a Report does not say which
	length  float64

	weight float64 // 0 where other samples stand for its bytes, and between where they may
	doubt  doubt
}

type sighting struct {
	report.Sighting
	tap, point int
	packets    float64 // its frames, without a mirror's copies
	doubt      interval.Leeway
}

func (s *sample) at(point int) *sighting {
	for i := range s.seen {
		if s.seen[i].point == point {
			return &s.seen[i]
		}
	}
	return nil
}

// dossier is what each point says of one flow.
type dossier struct {
	witnesses []witness
	samples   []int
	counted   bool // every point's exact counters are here
	repeating bool // a sample of it is several packets
	settled   bool // its witnesses were chosen on its own evidence
}

// witness is what one point says of one flow.
type witness struct {
	point int

	frames, bytes float64 // exact, if the flow is counted
	mark          uint32
	tally         sightings

	// Over its sightings in the packet sample.
	samples, sampledFrames, sampledPackets, sampledBytes float64
	first, last                                          int64
	ttl, lacks                                           uint8
	long, fragmented                                     bool

	dropped bool // another point's word is taken instead
}

func (d *dossier) witness(point int) *witness {
	if w := d.find(point); w != nil {
		return w
	}
	d.witnesses = append(d.witnesses, witness{point: point})
	return &d.witnesses[len(d.witnesses)-1]
}

func (d *dossier) find(point int) *witness {
	for i := len(d.witnesses) - 1; i >= 0; i-- {
		if d.witnesses[i].point == point {
			return &d.witnesses[i]
		}
	}
	return nil
}

// longestUsual is the longest frame of a 1,500-byte packet, under tags or a tunnel's headers.
const longestUsual = 1600

func (v *View) survey(r *report.Report) {
	s := &survey{View: v, links: map[pointPair]*link{}}
	taps := make(map[report.TapID]int, len(r.Taps))
	for i := range r.Taps {
		if r.Taps[i].Packets() > 0 {
			taps[r.Taps[i].ID()] = i
		}
	}
	flows := v.packetScale.Filled + v.flowScale.Filled
	for i := range r.Taps {
		flows += len(r.Taps[i].Tally.Flows)
	}
	const usual = 1 << 17 // growing them would take longer than all else
	v.flows, s.files = make([]evidence, 0, min(flows, usual)), make([]dossier, 0, min(flows, usual))
	s.readSamples(r, taps)
	s.clocks = compareClocks(s.samples)
	s.findPoints(r.Taps)
	v.taps = len(s.points)
	s.placeSamples()
	s.readFlows(r, taps)
	s.readTallies(r.Taps)

	s.findLinks()
	s.chooseWitnesses()
	s.weighEdges()
	s.gather()
	s.findRepeats()
	s.calibrate()
	s.explain()
	s.total()
	if r.Digest != nil || r.Profile.Slots == 1 { // of devices' exports
		v.records = sync.OnceValue(r.Exported)
	} else {
		v.records, v.journeys = sync.OnceValue(s.digest), sync.OnceValue(s.trace)
	}
}

func (s *survey) flow(key packet.Key) int {
	i := s.place(key)
	if i == len(s.files) {
		s.files = append(s.files, dossier{})
	}
	return i
}

func (s *survey) readSamples(r *report.Report, taps map[report.TapID]int) {
	var list []report.Sighting
	s.samples = make([]sample, 0, s.packetScale.Filled)
	for hash, p := range r.Packets.All() {
		list = r.PacketSightings(hash, list[:0])
		taken := sample{flow: s.flow(p.Key), length: float64(p.Length), weight: 1, seen: make([]sighting, 0, len(list))}
		for _, seen := range list {
			if tap, known := taps[seen.Tap]; known {
				taken.seen = append(taken.seen, sighting{Sighting: seen, tap: tap})
			}
		}
		taken.unnamed = float64(max(0, max(1, int(p.Copies))-len(list)) + len(list) - len(taken.seen))
		s.samples = append(s.samples, taken)
	}
}

// placeSamples turns sightings by taps into sightings by points, and tells each point's witnesses.
func (s *survey) placeSamples() {
	regular := make([]float64, len(s.points))
	for i := range s.samples {
		taken := &s.samples[i]
		byTap := taken.seen
		taken.seen = byTap[:0]
		for _, seen := range byTap {
			seen.point = s.pointOf[seen.tap]
			if p := &s.points[seen.point]; p.mirrors && !seen.Irregular {
				p.echoes, p.cooked = p.echoes+float64(seen.Echoes), cookedBytes(seen.Traits)
				regular[seen.point] += max(1, float64(seen.Probed)-float64(seen.Mirrored)-float64(seen.Echoes))
			}
			if earlier := taken.at(seen.point); earlier != nil {
				earlier.Estimated = earlier.Estimated || seen.Estimated
				earlier.Frames, earlier.First, earlier.Last = earlier.Frames+seen.Frames, min(earlier.First, seen.First), max(earlier.Last, seen.Last)
			} else {
				taken.seen = append(taken.seen, seen)
			}
		}
		slices.SortFunc(taken.seen, func(a, b sighting) int { return cmp.Or(cmp.Compare(a.First, b.First), cmp.Compare(a.point, b.point)) })
	}
	for i := range s.points {
		s.points[i].echoes /= max(1, regular[i])
	}
	for i := range s.samples {
		taken := &s.samples[i]
		d, kind := &s.files[taken.flow], kindOf(&s.flows[taken.flow].key)
		if d.samples = append(d.samples, i); d.witnesses == nil {
			d.witnesses = make([]witness, 0, len(taken.seen))
		}
		for j := range taken.seen {
			seen := &taken.seen[j]
			p := &s.points[seen.point]
			if seen.packets, seen.doubt = p.packetsIn(&seen.Sighting); seen.Described {
				p.lacks[kind] = max(p.lacks[kind], seen.Lacks)
			}
			d.witness(seen.point).add(seen)
			d.repeating = d.repeating || seen.packets > 1
		}
	}
}

func (s *sighting) long() bool { return s.Segments > 0 || s.Length > longestUsual }
func (s *sighting) fragment() bool {
	return s.Traits&(packet.FirstFragment|packet.LaterFragment) != 0
}

func (w *witness) add(seen *sighting) {
	if w.samples++; w.samples == 1 {
		w.first, w.last, w.ttl = seen.First, seen.Last, seen.TTL
	}
	w.sampledFrames, w.sampledPackets = w.sampledFrames+float64(seen.Frames), w.sampledPackets+seen.packets
	w.sampledBytes += seen.packets * float64(seen.Length)
	w.first, w.last, w.lacks = min(w.first, seen.First), max(w.last, seen.Last), max(w.lacks, seen.Lacks)
	w.long, w.fragmented = w.long || seen.long(), w.fragmented || seen.fragment()
}

func (s *survey) readFlows(r *report.Report, taps map[report.TapID]int) {
	var list []report.FlowSighting
	for hash, flow := range r.Flows.All() {
		i := s.flow(flow.Key)
		s.flows[i].count = countOf(flow)
		list = r.FlowSightings(hash, list[:0])
		named := uint64(0)
		for _, seen := range list {
			if _, known := taps[seen.Tap]; known {
				named += seen.Packets
			}
		}
		d := &s.files[i]
		if d.counted = named == flow.Sightings && named > 0; !d.counted {
			continue
		}
		d.witnesses = slices.Grow(d.witnesses, len(list)-min(len(list), len(d.witnesses)))
		for _, seen := range list {
			if tap, known := taps[seen.Tap]; known {
				w := d.witness(s.pointOf[tap])
				w.frames, w.bytes, w.mark = w.frames+float64(seen.Packets), w.bytes+float64(seen.Bytes), cmp.Or(w.mark, seen.Mark)
				w.long = w.long || w.bytes > w.frames*longestUsual
			}
		}
	}
}

func (s *survey) readTallies(taps []report.Tap) {
	floors := make([]float64, len(s.points))
	for t, tap := range taps {
		if s.pointOf[t] < 0 {
			continue
		}
		if tap.Tally.Rate == 0 {
			s.untallied++
		}
		noise, listed := noiseOf(tap), 0.0
		floors[s.pointOf[t]] += float64(tap.Tally.Floor)
		s.noise, s.floor = s.noise.worst(noise), max(s.floor, floors[s.pointOf[t]])
		for i := range tap.Tally.Flows {
			flow := &tap.Tally.Flows[i]
			at := s.flow(flow.Key)
			w := s.files[at].witness(s.pointOf[t])
			w.tally.add(noise.sightings(flow))
			w.tally.taps, w.long = 1, w.long || flow.Longest > longestUsual
			s.drawn = max(s.drawn, float64(flow.Others))
			listed += float64(flow.Packets + flow.Others)
		}
		if !tap.Tally.Fair() {
			s.unlisted += math.Max(0, float64(tap.Packets())-listed)
		}
	}
}
