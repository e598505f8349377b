package dataplane

import (
	"time"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

const (
	// echoWindow is how soon a mirror gives a frame again. A host that repeats one usually takes longer.
	echoWindow = int64(time.Millisecond)
	// maxProbed is how many frames of an identity are compared. The rest are only counted.
	maxProbed = 12
	// maxEchoes is the most copies that a mirror is taken to add. More are a flood.
	maxEchoes = 3
)

// sighted is a slot of the packet sample, in two cache lines. A slot sees its packet again for free,
// and so learns whether the tap sees packets twice.
type sighted struct {
	key packet.Key

	probed, mirrored, echoes uint8
	run, runs                uint8 // echoes of the latest packet; a bit for each length that a run has had
	fallen                   uint8 // the most that a copy's TTL was lower; valid once probed is above 1
	muted                    bool  // its rank is kept one too low, so that the sieve turns it away

	length      uint32
	details     packet.Details
	look        packet.Look // the first frame's vantage, and the latest content from there
	first, last int64       // Unix nanoseconds; 0 if there is no clock
	frames      uint64
}

// probe takes in a further frame with this identity.
func (s *sighted) probe(look packet.Look, ttl uint8, at int64) {
	if s.probed++; s.probed == 2 {
		s.fallen = 0
	}
	s.fallen = max(s.fallen, s.details.TTL-min(ttl, s.details.TTL))
	switch gap := at - s.last; {
	case look.Vantage != s.look.Vantage:
		s.mirrored++
		return
	case look.Content == s.look.Content && -echoWindow <= gap && gap <= echoWindow:
		s.echoes++
		s.run++
	default:
		s.endRun()
	}
	s.look.Content, s.last = look.Content, at
}

func (s *sighted) endRun() { s.runs, s.run = s.runs|1<<min(s.run, maxEchoes+1), 0 }

// dropRun forgets the latest packet, and its share of the copies from other links.
func (s *sighted) dropRun() {
	own := s.probed - s.mirrored
	left := own - s.run - 1
	s.mirrored = (s.mirrored*left + own/2) / own
	s.probed = left + s.mirrored
	s.echoes -= s.run
}

// sighting believes the echoes only if every packet had as many.
func (s sighted) sighting(tap report.TapID, start time.Time) report.Sighting {
	if s.probed < maxProbed || s.runs == 0 || 1<<s.run > int(s.runs) { // else the probing stopped in the middle of a run
		s.endRun()
	} else if s.runs > 1 {
		s.dropRun()
	}
	seen := report.Sighting{
		Tap: tap, First: s.first / 1e3, Last: s.last / 1e3, Frames: s.frames, Length: s.length, Details: s.details,
		Mirrored: s.mirrored, Echoes: s.echoes, Estimated: s.muted, Described: true, Timed: s.first != 0,
	}
	if s.frames > 1 {
		seen.Probed, seen.Fallen = s.probed, s.fallen
	}
	if s.runs&(s.runs-1) != 0 || s.runs > 1<<maxEchoes {
		seen.Echoes, seen.Irregular = 0, true
	}
	if !seen.Timed {
		seen.First, seen.Last = start.UnixMicro(), start.UnixMicro()
	}
	return seen
}

// clock gives the times of a burst's frames: the source's own, or on a live port one reading a burst.
type clock struct {
	live    bool
	reading int64
}

func (c *clock) at(burst *packet.Burst, row int) int64 {
	if burst.Times != nil {
		return burst.Times[row]
	}
	if c.reading == 0 && c.live {
		c.reading = time.Now().UnixNano()
	}
	return c.reading
}
