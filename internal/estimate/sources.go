package estimate

import (
	"fmt"
	"strings"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/report"
)

// The structures that an estimate can come from.
const (
	FromExact     = "exact"
	FromAROMA     = "aroma"
	FromSampler   = "sampler"
	FromBoth      = "aroma+sampler"
	FromLSS       = "lss"
	FromJellyfish = "jellyfish"
	FromCountMin  = "countmin"
	FromKMV       = "kmv"
	// FromSFlow is plain sFlow from other devices.
	FromSFlow = "sflow"
	// FromNetFlow is their NetFlow and IPFIX.
	FromNetFlow = "netflow"
)

// Sources are those that a view can be told to answer from.
var Sources = []string{FromAROMA, FromSampler, FromLSS, FromJellyfish, FromCountMin, FromKMV, FromSFlow, FromNetFlow}

// WantsWindows reports whether a source is LSS or Jellyfish.
func WantsWindows(source string) bool { return source == FromLSS || source == FromJellyfish }

// ThinNote is for a list of which some rows rest on few samples.
func ThinNote(thinRows, rows int) []string {
	if thinRows == 0 {
		return nil
	}
	return []string{fmt.Sprintf("the sample is too thin for %d of %d rows: each rests on fewer than %d samples", thinRows, rows, interval.Thin)}
}

// SummedNote is for a source that cannot know a packet again.
func SummedNote(source string) string {
	return "not de-duplicated: with " + source + ", a packet counts at every tap that saw it"
}

// MaxNoted bounds the taps, or pairs of them, that one kind of note names.
const MaxNoted = 5

// ListNames joins the first few names, and says how many more there are.
func ListNames(names []string) string {
	if len(names) > MaxNoted {
		names = append(names[:MaxNoted], fmt.Sprintf("and %d more", len(names)-MaxNoted))
	}
	return strings.Join(names, ", ")
}

// TapName is how answers and filters name a tap: by its agent, and by its input too where an agent has several.
func TapName(taps []report.Tap, i int) string {
	if tap := &taps[i]; i > 0 && taps[i-1].Agent == tap.Agent || i+1 < len(taps) && taps[i+1].Agent == tap.Agent {
		return tap.Agent + " " + tap.Input
	}
	return taps[i].Agent
}
