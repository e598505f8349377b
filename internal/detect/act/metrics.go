package act

import (
	"cmp"
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/detect/event"
	"github.com/sketchtap/sketchtap/internal/service/metrics"
)

const maxEventSeries = 50

// Describe adds the metrics of a Book's events, and of the actions. Detectors have had no room for so many more.
func (a *Actor) Describe(page metrics.Page, book *event.Book, overflows uint64) {
	open := book.Events(math.MaxInt64-1, math.MaxInt64)
	slices.SortStableFunc(open, func(a, b detect.Event) int { return cmp.Compare(b.PacketsPerSecond.Value, a.PacketsPerSecond.Value) })
	page.Gauge("events_open", "Attacks that are going on, or not known to be over.", float64(len(open)))
	unknown := slices.DeleteFunc(slices.Clone(open), func(e detect.Event) bool { return e.State != detect.Unknown })
	page.Gauge("events_unknown", "Those of them whose traffic is not being measured.", float64(len(unknown)))
	listed := map[[3]string]bool{}
	for _, e := range open {
		if name := [3]string{e.Victim, e.Kind, e.Direction}; !listed[name] && len(listed) < maxEventSeries {
			page := page.With("victim", e.Victim).With("kind", e.Kind).With("direction", e.Direction)
			page.Gauge("event_peak_packets_per_second", "The largest attacks that are going on.", e.PacketsPerSecond.Value)
			page.Gauge("event_peak_bits_per_second", "The largest attacks that are going on.", e.BitsPerSecond.Value)
			listed[name] = true
		}
	}
	started, refused := book.Counts()
	for kind, count := range started {
		page.With("kind", kind).Counter("events_total", "Attacks that have started.", count)
	}
	page.Counter("event_overflows_total", "Times that an attack was passed over, because too many were going on.", overflows+refused)
	for _, x := range a.runners {
		active, owed := x.counts()
		page.With("action", x.name).Gauge("event_actions_in_force", "Victims that an action has had a start for, and no end.", float64(active))
		page.With("action", x.name).Gauge("event_actions_owed", "Victims for which a call waits, or is failing.", float64(owed))
		for outcome, count := range map[string]uint64{"done": x.done.Load(), "failed": x.failed.Load(), "dropped": x.dropped()} {
			page.With("action", x.name).With("outcome", outcome).Counter("event_actions_total", "Calls of --on-event and --webhook.", count)
		}
	}
}
