package record

import (
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/sketchtap/sketchtap/report"
)

// Span is the time that some records lie in: an epoch, or several. It has what holds for all of them.
type Span struct {
	Start, End int64 // of its epochs, in Unix nanoseconds
	// Since and Until are when the first tap began measuring and the last one ended, likewise.
	Since, Until int64
	// Missing is the time in between for which no tap has a Report.
	Missing time.Duration
	// Gapless is set for recordings and devices, whose time without a Report was idle and is not missing.
	Gapless bool

	Taps     int             // the most that saw packets in one epoch
	Counters report.Counters // summed over taps
	// Packets and Bytes are the network's totals. The records add up to them, but for packets that left no evidence.
	Packets, Bytes Amount
	// FittedPackets and FittedBytes are the variances of the records that were fitted to those totals.
	FittedPackets, FittedBytes float64

	// Unit is the most packets that a sample stands for beyond itself.
	Unit float64
	// Uncounted is the most packets that are in no exact record.
	Uncounted float64
	// Accounted has the hosts whose flows are all on record. It is nil if no tap had accounts.
	Accounted *Accounted
	// Notes say why bounds are wider than chance alone would make them.
	Notes []string
}

// Join is one span for several that follow one another.
func Join(spans []Span) (all Span) {
	for i := range spans {
		s := &spans[i]
		switch {
		case i == 0:
			all = Span{Start: s.Start, Since: s.Since, Gapless: true}
		case !s.Gapless && !spans[i-1].Gapless:
			all.Missing += time.Duration(max(0, s.Since-all.Until))
		}
		all.End, all.Until = max(all.End, s.End), max(all.Until, s.Until)
		all.Missing += s.Missing
		all.Gapless = all.Gapless && s.Gapless
		all.Taps = max(all.Taps, s.Taps)
		all.Counters.Add(s.Counters)
		all.Packets.Add(s.Packets)
		all.Bytes.Add(s.Bytes)
		all.FittedPackets += s.FittedPackets
		all.FittedBytes += s.FittedBytes
		all.Unit = max(all.Unit, s.Unit)
		all.Uncounted += s.Uncounted
	}
	all.Notes = joinNotes(spans)
	all.Accounted = joinAccounted(spans)
	return all
}

// Seconds is the time that rates are over: that in which some tap was measuring.
func (s *Span) Seconds() float64 {
	const tick = time.Microsecond // of the taps' clocks, for a recording of one frame
	if s.End == 0 {
		return 0
	}
	return max(time.Duration(s.Until-s.Since)-s.Missing, tick).Seconds()
}

// maxNotes bounds the notes of a span.
const maxNotes = 16

// joinNotes lets the newest stand for all notes that differ only in their numbers.
func joinNotes(spans []Span) (notes []string) {
	seen, gists := map[string]bool{}, map[string]bool{}
	for i := len(spans) - 1; i >= 0 && len(notes) < maxNotes; i-- {
		for _, note := range spans[i].Notes {
			if seen[note] {
				continue
			}
			seen[note] = true
			if gist := gistOf(note); !gists[gist] {
				gists[gist] = true
				notes = append(notes, note)
			}
		}
	}
	return slices.Clip(notes[:min(len(notes), maxNotes)])
}

// gistOf keeps a note's words, and the names that it quotes.
func gistOf(note string) string {
	parts := strings.Split(note, `"`)
	for i := 0; i < len(parts); i += 2 {
		parts[i] = strings.Join(strings.FieldsFunc(parts[i], func(c rune) bool { return !unicode.IsLetter(c) }), " ")
	}
	return strings.Join(parts, `"`)
}
