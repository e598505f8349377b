package reconcile

import (
	"cmp"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// Survey works out who saw what, and whose word counts. It leaves each flow's evidence in the View.
type Survey struct {
	*View
	Points  []Point
	PointOf []int // by tap; -1 for one that saw no packet
	clocks  clocks
	Links   map[Pair]*link

	Slots   int
	Samples []sample
	Files   []Dossier // as Evidence
	spare   []Witness // room for the first of each flow's witnesses

	noise         noise // of the worst sampler
	disputed      bool  // some points' word was dropped for others'
	loneFragments []string
	// unnamed is set for an older merge, which says only how many taps saw a packet. meanCopies is then that number.
	unnamed    bool
	meanCopies float64
	missed     float64 // packets that the flows' evidence lacks beyond chance
	coverError float64 // the mean square of what the points' covers miss of a packet

	books      *books        // nil without accounts
	unmergedBy map[int]*Size // what undoing offloads has added to each flow of an accounted host
}

// sample is an identity of the packet sample.
type sample struct {
	Hash    uint64 // its slot and rank
	Flow    int
	Seen    []Sighting
	unnamed float64 // taps that saw it too, where a Report does not say which
	Length  float64

	weight float64 // 0 where other samples stand for its bytes, and between where they may
	doubt  doubt
	tail   float64 // the chance that the epoch before has it too
	hit    Hit
}

// Sighting is what one point saw of a sample.
type Sighting struct {
	report.Sighting
	tap, Point int
	packets    float64 // its frames, without a mirror's copies
	doubt      interval.Leeway
}

// At is nil if the point did not see it.
func (s *sample) At(point int) *Sighting {
	for i := range s.Seen {
		if s.Seen[i].Point == point {
			return &s.Seen[i]
		}
	}
	return nil
}

// Dossier is what each point says of one flow.
type Dossier struct {
	flow      int
	Witnesses []Witness
	Samples   []int
	Counted   bool // every point's exact counters are here
	Repeating bool // a sample of it is several packets
	settled   bool // its witnesses were chosen on its own evidence

	// accounted has the ends whose hosts are, and keptFor those whose fair samples have the flow.
	accounted, keptFor record.End
	keptAt             int // the last tap whose accounts had it, plus 1
}

// Witness is what one point says of one flow.
type Witness struct {
	Point int

	Frames, bytes float64 // exact, if the point has counted the flow
	mark          uint32
	tally         tallied

	// Over its sightings in the packet sample.
	Samples, sampledFrames, SampledPackets, SampledBytes float64
	first, last                                          int64
	ttl, lacks                                           uint8
	long, fragmented                                     bool

	dropped bool // another point's word is taken instead
}

func (d *Dossier) witness(point int) *Witness {
	if w := d.Find(point); w != nil {
		return w
	}
	d.Witnesses = append(d.Witnesses, Witness{Point: point})
	return &d.Witnesses[len(d.Witnesses)-1]
}

// Find is nil if the point has nothing to say.
func (d *Dossier) Find(point int) *Witness {
	for i := len(d.Witnesses) - 1; i >= 0; i-- {
		if d.Witnesses[i].Point == point {
			return &d.Witnesses[i]
		}
	}
	return nil
}

func (v *View) survey(r *report.Report, counts []ownCount) *Survey {
	s := &Survey{View: v, Slots: r.Profile.Slots, Links: map[Pair]*link{}, unmergedBy: map[int]*Size{}, noise: noise{rate: 1}}
	taps := make(map[report.TapID]int, len(r.Taps))
	flows := v.PacketScale.Filled + v.FlowScale.Filled + len(counts)
	kept := 0
	for i := range r.Taps {
		if tap := &r.Taps[i]; tap.Packets() > 0 {
			taps[tap.ID()] = i
			flows += len(tap.Tally.Flows) + len(tap.Tally.Evicted)
			kept = max(kept, keptFlows(tap))
		}
	}
	flows += kept
	v.Evidence, v.Index = make([]Evidence, 0, flows), make(map[packet.Key]int, flows)
	s.Files = make([]Dossier, 0, flows)
	s.readSamples(r, taps)
	s.clocks = compareClocks(s.Samples)
	s.findPoints(r.Taps)
	s.placeSamples()
	s.readFlows(r, taps)
	counts = append(s.readKept(r.Taps), counts...)
	s.readTallies(r.Taps)

	s.findLinks()
	s.chooseWitnesses()
	s.weighEdges()
	s.findTails()
	s.readOwnCounts(counts, taps)
	s.fileFlows()
	s.gather()
	s.explain()
	s.fitShares()
	s.findRepeats()
	v.all = s.sizeFlows(v.Evidence, allEvidence)
	s.findUnit()
	s.explainRepeats()
	return s
}

// flow returns where a flow's evidence is, and makes room for it if it is new.
func (s *Survey) flow(key packet.Key) int {
	const atATime = 512
	i, found := s.Index[key]
	if found {
		return i
	}
	if len(s.spare) == 0 {
		s.spare = make([]Witness, atATime)
	}
	i = len(s.Evidence)
	s.Index[key] = i
	s.Evidence = append(s.Evidence, Evidence{Key: key})
	s.Files = append(s.Files, Dossier{flow: i, Witnesses: s.spare[:0:1]})
	s.spare = s.spare[1:]
	return i
}

func (s *Survey) readSamples(r *report.Report, taps map[report.TapID]int) {
	var list []report.Sighting
	s.Samples = make([]sample, 0, s.PacketScale.Filled)
	for hash, p := range r.Packets.All() {
		list = r.PacketSightings(hash, list[:0])
		taken := sample{Hash: hash, Flow: s.flow(p.Key), Length: float64(p.Length), weight: 1, Seen: make([]Sighting, 0, len(list))}
		for _, seen := range list {
			if tap, known := taps[seen.Tap]; known {
				taken.Seen = append(taken.Seen, Sighting{Sighting: seen, tap: tap})
			}
		}
		taken.unnamed = float64(max(0, max(1, int(p.Copies))-len(list)) + len(list) - len(taken.Seen))
		s.Samples = append(s.Samples, taken)
		s.unnamed = s.unnamed || len(taken.Seen) == 0
		s.meanCopies += (taken.unnamed + float64(len(taken.Seen))) / float64(s.PacketScale.Filled)
	}
}

// placeSamples turns sightings by taps into sightings by points, and tells each point's witnesses.
func (s *Survey) placeSamples() {
	regular := make([]float64, len(s.Points))
	for i := range s.Samples {
		taken := &s.Samples[i]
		byTap := taken.Seen
		taken.Seen = byTap[:0]
		for _, seen := range byTap {
			seen.Point = s.PointOf[seen.tap]
			if p := &s.Points[seen.Point]; p.mirrors && !seen.Irregular {
				p.echoes, p.cooked = p.echoes+float64(seen.Echoes), cookedBytes(seen.Traits)
				regular[seen.Point] += max(1, float64(seen.Probed)-float64(seen.Mirrored)-float64(seen.Echoes))
			}
			if earlier := taken.At(seen.Point); earlier != nil {
				earlier.Estimated = earlier.Estimated || seen.Estimated
				earlier.Frames, earlier.First, earlier.Last = earlier.Frames+seen.Frames, min(earlier.First, seen.First), max(earlier.Last, seen.Last)
			} else {
				taken.Seen = append(taken.Seen, seen)
			}
		}
		slices.SortFunc(taken.Seen, func(a, b Sighting) int { return cmp.Or(cmp.Compare(a.First, b.First), cmp.Compare(a.Point, b.Point)) })
	}
	for i := range s.Points {
		s.Points[i].echoes /= max(1, regular[i])
	}
	for i := range s.Samples {
		taken := &s.Samples[i]
		d, kind := &s.Files[taken.Flow], kindOf(&s.Evidence[taken.Flow].Key)
		d.Samples = append(d.Samples, i)
		d.Witnesses = slices.Grow(d.Witnesses, max(0, len(taken.Seen)-len(d.Witnesses)))
		for j := range taken.Seen {
			seen := &taken.Seen[j]
			p := &s.Points[seen.Point]
			if seen.packets, seen.doubt = p.packetsIn(&seen.Sighting); seen.Described {
				*p.lacksOf(kind) = max(*p.lacksOf(kind), uint16(seen.Lacks)+1)
			}
			d.witness(seen.Point).add(seen)
			d.Repeating = d.Repeating || seen.packets > 1
		}
	}
}

func (s *Sighting) long() bool { return s.Segments > 0 || s.Length > interval.LongestUsual }

func (s *Sighting) fragmented() bool { return s.Traits&packet.Fragment != 0 }

func (s *Sighting) fragment() bool {
	return s.Traits&(packet.FirstFragment|packet.LaterFragment) != 0
}

func (w *Witness) add(seen *Sighting) {
	if w.Samples++; w.Samples == 1 {
		w.first, w.last, w.ttl = seen.First, seen.Last, seen.TTL
	}
	w.sampledFrames, w.SampledPackets = w.sampledFrames+float64(seen.Frames), w.SampledPackets+seen.packets
	w.SampledBytes += seen.packets * float64(seen.Length)
	w.first, w.last, w.lacks = min(w.first, seen.First), max(w.last, seen.Last), max(w.lacks, seen.Lacks)
	w.long, w.fragmented = w.long || seen.long(), w.fragmented || seen.fragment()
}

func (s *Survey) readFlows(r *report.Report, taps map[report.TapID]int) {
	var list []report.FlowSighting
	for hash, flow := range r.Flows.All() {
		i := s.flow(flow.Key)
		s.Evidence[i].Held, s.Evidence[i].counters = true, flow
		list = r.FlowSightings(hash, list[:0])
		named := uint64(0)
		for _, seen := range list {
			if _, known := taps[seen.Tap]; known {
				named += seen.Packets
			}
		}
		d := &s.Files[i]
		if d.Counted = named == flow.Sightings && named > 0; !d.Counted {
			continue
		}
		// They come in the order of their taps' ids, which are hashes of names and must not break ties.
		slices.SortFunc(list, func(a, b report.FlowSighting) int { return cmp.Compare(taps[a.Tap], taps[b.Tap]) })
		d.Witnesses = slices.Grow(d.Witnesses, len(list)-min(len(list), len(d.Witnesses)))
		for _, seen := range list {
			if tap, known := taps[seen.Tap]; known {
				d.witness(s.PointOf[tap]).count(seen)
			}
		}
	}
}

func (w *Witness) count(seen report.FlowSighting) {
	w.Frames += float64(seen.Packets)
	w.bytes += float64(seen.Bytes)
	w.mark = cmp.Or(w.mark, seen.Mark)
	w.long = w.long || w.bytes > w.Frames*interval.LongestUsual
}

// LoopFall is more routers in a row than one mirror shows.
const LoopFall = 8

func (s *sample) Loops() bool {
	return slices.ContainsFunc(s.Seen, func(seen Sighting) bool { return seen.Fallen >= LoopFall && seen.Mirrored >= LoopFall/2 })
}

// Single is for a sighting of one packet, whose time is therefore that packet's.
func (s *Sighting) Single() bool { return s.packets == 1 && s.Frames == uint64(1+s.Mirrored+s.Echoes) }

// HasNoPlace reports whether neither a TTL nor a time orders a sighting among the packet's others.
func (s *sample) HasNoPlace(seen Sighting) bool {
	return !seen.Described || !seen.Timed && slices.ContainsFunc(s.Seen, func(other Sighting) bool { return other.Point != seen.Point && other.TTL == seen.TTL })
}

// readOwnCounts adds the flows that a tap has counted and the merge has not kept. Where points disagree
// about packets or times, one count alone cannot be trusted.
func (s *Survey) readOwnCounts(counts []ownCount, taps map[report.TapID]int) {
	if s.disputed || len(s.skews) > 0 || len(s.Points) < len(taps) {
		return
	}
	for i := range counts {
		c := &counts[i]
		tap, known := taps[c.tap]
		if !known || s.Points[s.PointOf[tap]].Mtu > 0 {
			continue
		}
		if flow := s.flow(c.key); !s.Evidence[flow].Held && !s.Files[flow].Counted {
			w := s.Files[flow].witness(s.PointOf[tap])
			w.Frames, w.bytes = float64(c.packets), float64(c.bytes)
		}
	}
}

// findUnit says how much can go unseen.
func (s *Survey) findUnit() {
	for i := range s.Points {
		p := &s.Points[i]
		escapes := 1 - s.PacketScale.Chance
		if p.listed() > 0 {
			escapes *= 1 - 1/(1+p.unit())
		}
		s.unit = max(s.unit, escapes/(1-escapes))
	}
	s.uncounted = float64(s.Summed.Packets())
	for i := range s.Evidence {
		if e := &s.Evidence[i]; e.Held {
			s.uncounted -= float64(e.counters.Sightings)
		} else if d := &s.Files[i]; d.Counted {
			for j := range d.Witnesses {
				s.uncounted -= d.Witnesses[j].Frames
			}
		}
	}
	if s.Repeating || s.missed > 0 { // one identity may be many packets
		s.unit = max(s.unit, min(s.Rate-1, s.hitUnit()*s.Rate))
	}
}
