package reconcile

import (
	"math"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

// Pair has the lower number first.
type Pair struct{ A, B int }

// link is what the flows that two points have in common say of the way between them.
type link struct {
	passed float64 // flows of which both saw one packet
	split  float64 // flows of which each saw other packets, with nothing that would have changed them

	// Counted flows that did not pass, those that both counted alike, and how unlikely that is by chance.
	countedSplit, twins  int
	hopsApart, hopsAlike int // flows with samples at both, by their TTLs
	surprise             float64

	causes Cause // why one point's word was dropped for the other's
	skewed bool
}

// Cause is a set of reasons for which two points can see one packet as two.
type Cause uint8

const (
	byOffloads Cause = 1 << iota
	byShortCapture
	byFragments
	byRewriting
)

func (s *Survey) link(a, b int) *link {
	l := s.knownLink(a, b)
	if l != &noLink {
		return l
	}
	l = &link{}
	pair := Pair{min(a, b), max(a, b)}
	s.Links[pair] = l
	if len(s.Points) <= maxTabledPoints {
		first := &s.Points[pair.A]
		if first.links == nil {
			first.links = make([]*link, len(s.Points))
		}
		first.links[pair.B] = l
	}
	return l
}

// maxTabledPoints keeps the tables of links to 32 MB. They are several times as quick as the map.
const maxTabledPoints = 2048

// parallel points take different packets of a flow, as after a route change or under ECMP.
func (l *link) parallel() bool { return 50*l.passed < l.split && !l.Rewrites() }

// serial points have been seen to take the same packets, and hardly ever different ones.
func (l *link) serial() bool { return l.passed >= 1 && l.passed > 50*l.split }

// Rewrites is for a middlebox that changes ids or sequence numbers. Only the counters show it.
func (l *link) Rewrites() bool {
	const oneIn10000 = 9.2
	return l.surprise > oneIn10000 && 5*l.twins >= 4*l.countedSplit && 10*l.passed <= float64(l.twins) && l.hopsApart > 4*l.hopsAlike
}

// overlap is how much of a flow's packet sample two points have in common.
type overlap struct {
	shared, sharedBytes float64
	alteredApart        bool // one of them alone saw a packet that is merged or a fragment
}

func (s *Survey) overlap(d *Dossier, a, b int) (o overlap) {
	for _, i := range d.Samples {
		atA, atB := s.Samples[i].At(a), s.Samples[i].At(b)
		switch {
		case atA != nil && atB != nil:
			o.shared, o.sharedBytes = o.shared+1, o.sharedBytes+max(atA.packets*float64(atA.Length), atB.packets*float64(atB.Length))
		case atA != nil:
			o.alteredApart = o.alteredApart || atA.long() || atA.fragment()
		case atB != nil:
			o.alteredApart = o.alteredApart || atB.long() || atB.fragment()
		}
	}
	return o
}

// Alterations lists why two points might not know a packet of this flow for the same.
func (s *Survey) Alterations(kind kind, a, b *Witness) (causes Cause) {
	lacks := func(w *Witness) uint8 {
		if w.Samples == 0 {
			return s.Points[w.Point].lacking(kind)
		}
		return w.lacks
	}
	if a.long || b.long {
		causes |= byOffloads
	}
	// A flow's few samples may all be bare ACKs, so points that cut alike are told by all of theirs.
	if lacks(a) != lacks(b) && (a.Samples >= interval.WellSampled || s.Points[a.Point].lacking(kind) != s.Points[b.Point].lacking(kind)) {
		causes |= byShortCapture
	}
	if a.fragmented || b.fragmented {
		causes |= byFragments
	}
	return causes
}

func (s *Survey) findLinks() {
	for i := range s.Files {
		d, kind := &s.Files[i], kindOf(&s.Evidence[i].Key)
		if len(d.Witnesses) > MaxPaired || d.Repeating { // its packets look alike, the same ones or not
			continue
		}
		for j := range d.Witnesses {
			for k := range j {
				a, b := &d.Witnesses[j], &d.Witnesses[k]
				s.link(a.Point, b.Point).add(a, b, kind, s.overlap(d, a.Point, b.Point).shared, s.Alterations(kind, a, b) != 0)
			}
		}
	}
}

// add takes in two points' words on one flow.
func (l *link) add(a, b *Witness, kind kind, shared float64, altered bool) {
	// A few of a flow's packets may look alike without being the same.
	passed := shared > 0 && (altered || 2*shared >= min(a.Samples, b.Samples))
	if sameStart := kind.Proto == traffic.TCP && a.mark != 0 && a.mark == b.mark; passed || sameStart {
		if l.passed++; kind.ipv6 && kind.Proto != traffic.TCP && shared < interval.WellSampled/2 { // with no id or sequence number, that says less
			l.passed -= 0.75
		}
		return
	} else if altered {
		return
	}
	if a.Samples > 0 && b.Samples > 0 {
		if l.split++; a.ttl != b.ttl && a.ttl != 0 && b.ttl != 0 {
			l.hopsApart++
		} else {
			l.hopsAlike++
		}
	}
	if a.mark != b.mark && a.mark != 0 && b.mark != 0 {
		l.compareCounts(a, b)
	}
}

func (l *link) compareCounts(a, b *Witness) {
	l.countedSplit++
	if gap := math.Abs(a.Frames - b.Frames); gap <= a.Frames/100 {
		l.twins++
		l.surprise -= math.Log(min(1, (2*gap+1)*math.Sqrt(2/(math.Pi*(a.Frames+b.Frames)))))
	}
}

// knownLink adds none, and has no evidence if the points have no flow in common.
func (s *Survey) knownLink(a, b int) *link {
	pair := Pair{min(a, b), max(a, b)}
	var l *link
	switch {
	case len(s.Points) > maxTabledPoints:
		l = s.Links[pair]
	case s.Points[pair.A].links != nil:
		l = s.Points[pair.A].links[pair.B]
	}
	if l == nil {
		return &noLink
	}
	return l
}

var noLink link
