package estimate

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// maxAutoWindows keeps a query that names no source quick.
const maxAutoWindows = 128

// sketch is one of the optional sketches, as a View has it.
type sketch struct {
	name    string
	windows []report.Window
	// coverage is the share of the traffic that it has counted.
	coverage float64
}

func (s *sketch) complete() bool { return s.coverage > 0.9999 }

func (v *View) addSketches(r *report.Report) {
	v.optional = r.Sketches
	v.hasher, _ = packet.NewHasher(r.Profile.HasherOptions()) // the profile has been checked
	share := func(counted, all uint64) float64 { return float64(counted+1) / float64(all+1) }
	for _, name := range []string{fromJellyfish, fromLSS} {
		s := &sketch{name: name}
		var counted uint64
		for _, w := range r.Windows {
			if w.IsJellyfish() == (name == fromJellyfish) && (len(s.windows) == 0 || w.Bytes == s.windows[0].Bytes) {
				s.windows, counted = append(s.windows, w), counted+w.Total()
			}
		}
		if len(s.windows) == 0 {
			continue
		}
		if s.coverage = share(counted, v.totals.Packets()); s.windows[0].Bytes {
			s.coverage = share(counted, v.totals.IPBytes)
		}
		v.sketches = append(v.sketches, s)
	}
	if r.CountMin != nil {
		v.sketches = append(v.sketches, &sketch{name: fromCountMin, coverage: share(r.CountMin.Total(), v.totals.Packets())})
	}
	if r.KMV != nil {
		v.sketches = append(v.sketches, &sketch{name: fromKMV, coverage: share(r.KMVPackets, v.totals.Packets())})
	}
}

func (v *View) sketch(name string) *sketch {
	if i := slices.IndexFunc(v.sketches, func(s *sketch) bool { return s.name == name }); i >= 0 {
		return v.sketches[i]
	}
	return nil
}

// chooseSketch checks a source that the user named.
func (v *View) chooseSketch() error {
	s := v.sketch(v.source)
	if s == nil {
		problem := fmt.Sprintf("no Report in this range has %s; turn it on with --sketch %[1]s", v.source)
		if WantsWindows(v.source) {
			problem += ", and note that it lasts only as long as single epochs do"
		}
		return &traffic.SelectionError{Name: "source", Problem: problem}
	}
	if !s.complete() {
		v.notes = append(v.notes, fmt.Sprintf("%s has counted only %.2f%% of the traffic: an agent does not run it, or could not keep up",
			s.name, math.Floor(1e4*s.coverage)/100))
	}
	return nil
}

// sketchedSize looks a flow up. What the sketch does not count comes from the flow's sampled frames.
func (v *View) sketchedSize(s *sketch, e *evidence) size {
	hash := v.hasher.FlowHash(e.key)
	var counted interval.Figure
	if s.name == fromCountMin {
		counted.Value = float64(v.optional.CountMin.Estimate(hash))
		counted.Below = min(counted.Value, v.optional.CountMin.Excess(0.05))
	}
	for _, w := range s.windows {
		estimate := w.Size(hash)
		counted.Add(interval.Figure{Value: estimate.Value, Variance: estimate.Variance})
	}

	length := v.meanLength(e.seen, &e.hits, e.repeats)
	if e.count.held {
		length = interval.Figure{Value: e.count.length}
	} else if length.Value == 0 {
		mean := float64(v.totals.IPBytes) / float64(max(v.totals.Packets(), 1))
		length = interval.Figure{Value: mean, Variance: mean * mean}
	}
	result := size{packets: counted, bytes: counted.Times(length), source: s.name, samples: math.Inf(1)}
	if len(s.windows) > 0 && s.windows[0].Bytes {
		perByte := 1 / max(length.Value, 1)
		result.packets, result.bytes = counted.Times(interval.Figure{Value: perByte, Variance: length.Variance * math.Pow(perByte, 4)}), counted
	}
	return result
}

// tightest returns the size with the narrowest interval: the one given, or a sketch's.
func (v *View) tightest(e *evidence, best size) size {
	width := func(s size) float64 {
		return 2*interval.Z95*math.Sqrt(s.packets.Variance) + s.packets.Above + s.packets.Below
	}
	for _, s := range v.sketches {
		if s.name == fromKMV || !s.complete() || len(s.windows) > maxAutoWindows || best.source == FromExact {
			continue
		}
		if other := v.sketchedSize(s, e); width(other) < width(best) {
			best = other
		}
	}
	return best
}

// candidates are the flows worth looking up in a sketch, which cannot list its keys.
func (v *View) candidates(filter *traffic.Filter, rows int) []*evidence {
	const fewest = 4096
	var all []*evidence
	for i := range v.flows {
		if filter.Matches(&v.flows[i].key) {
			all = append(all, &v.flows[i])
		}
	}
	limit := max(fewest, 4*rows)
	if len(all) <= limit || !v.perFlowSource() {
		return all
	}
	weight := func(e *evidence) float64 { return e.seen.samples + e.hits.count }
	slices.SortStableFunc(all, func(a, b *evidence) int { return cmp.Compare(weight(b), weight(a)) })
	return all[:limit]
}

// structure returns the windows that sizes, entropy and cardinality should come from, or nil.
// Unasked, that is only where one window has everything.
func (v *View) structure() (s *sketch, notes []string) {
	for _, s := range v.sketches {
		switch n := len(s.windows); {
		case v.source == "" && n == 1 && s.complete() && v.plain && !s.windows[0].Bytes:
			return s, nil
		case v.source != s.name || n == 0:
			continue
		case n > 1:
			notes = append(notes, fmt.Sprintf("a flow counts apart in each of the %d windows that it is in", n))
		}
		if s.windows[0].Bytes {
			notes = append(notes, "sizes are in bytes")
		}
		return s, notes
	}
	return nil, nil
}

// each visits the size of every flow of every window.
func (s *sketch) each(visit func(interval.Figure)) {
	for _, w := range s.windows {
		for estimate := range w.Sizes() {
			visit(interval.Figure{Value: max(estimate.Value, 1), Variance: estimate.Variance})
		}
	}
}

// sketchedFlows counts flows from the chosen sketch, or from one that beats AROMA's count.
func (v *View) sketchedFlows(byAROMA interval.Estimate) interval.Estimate {
	if s, _ := v.structure(); s != nil {
		const merged = 1.0 / 8000 // the most that fingerprints take for one another
		flows := 0.0
		for _, w := range s.windows {
			flows += float64(w.Flows())
		}
		return interval.Whole(flows, flows, flows*(1+merged))
	}
	if s := v.sketch(fromKMV); s != nil {
		byKMV := interval.Whole(v.optional.KMV.Count())
		if v.source == fromKMV || v.source == "" && s.complete() && byKMV.High-byKMV.Low < byAROMA.High-byAROMA.Low {
			return byKMV
		}
	}
	return byAROMA
}
