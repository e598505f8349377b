package reconcile

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// maxAutoWindows keeps a query that names no source quick.
const maxAutoWindows = 128

// SketchNamed is one of the optional sketches, as a View has it.
type Sketch struct {
	Name    string
	Windows []report.Window
	// coverage is the share of the traffic that it has counted.
	coverage float64
}

func (s *Sketch) Complete() bool { return s.coverage > 0.9999 }

func (v *View) addSketches(r *report.Report) {
	v.Optional = r.Sketches
	v.hasher, _ = packet.NewHasher(r.Profile.HasherOptions()) // the profile has been checked
	share := func(counted, all uint64) float64 { return float64(counted+1) / float64(all+1) }
	for _, name := range []string{estimate.FromJellyfish, estimate.FromLSS} {
		s := &Sketch{Name: name}
		var counted uint64
		for _, w := range r.Windows {
			if w.IsJellyfish() == (name == estimate.FromJellyfish) && (len(s.Windows) == 0 || w.Bytes == s.Windows[0].Bytes) {
				s.Windows, counted = append(s.Windows, w), counted+w.Total()
			}
		}
		if len(s.Windows) == 0 {
			continue
		}
		if s.coverage = share(counted, v.Summed.Packets()); s.Windows[0].Bytes {
			s.coverage = share(counted, v.Summed.IPBytes)
		}
		v.Sketches = append(v.Sketches, s)
	}
	if r.CountMin != nil {
		v.Sketches = append(v.Sketches, &Sketch{Name: estimate.FromCountMin, coverage: share(r.CountMin.Total(), v.Summed.Packets())})
	}
	if r.KMV != nil {
		v.Sketches = append(v.Sketches, &Sketch{Name: estimate.FromKMV, coverage: share(r.KMVPackets, v.Summed.Packets())})
	}
}

func (v *View) SketchNamed(name string) *Sketch {
	if i := slices.IndexFunc(v.Sketches, func(s *Sketch) bool { return s.Name == name }); i >= 0 {
		return v.Sketches[i]
	}
	return nil
}

// chooseSketch checks a source that the user named.
func (v *View) chooseSketch() error {
	s := v.SketchNamed(v.Chosen)
	if s == nil {
		problem := fmt.Sprintf("no Report in this range has %s; turn it on with --sketch %[1]s", v.Chosen)
		if estimate.WantsWindows(v.Chosen) {
			problem += ", and note that it lasts only as long as single epochs do"
		}
		return &traffic.SelectionError{Name: "source", Problem: problem}
	}
	if !s.Complete() {
		v.notes = append(v.notes, fmt.Sprintf("%s has counted only %.2f%% of the traffic: an agent does not run it, or could not keep up",
			s.Name, math.Floor(1e4*s.coverage)/100))
	}
	return nil
}

// sketchedSize looks a flow up. What the sketch does not count comes from the flow's sampled frames.
func (v *View) sketchedSize(s *Sketch, e *evidence) Size {
	hash := v.hasher.FlowHash(e.Key)
	var counted interval.Figure
	if s.Name == estimate.FromCountMin {
		counted.Value = float64(v.Optional.CountMin.Estimate(hash))
		counted.Below = min(counted.Value, v.Optional.CountMin.Excess(0.05))
	}
	for _, w := range s.Windows {
		estimate := w.Size(hash)
		counted.Add(interval.Figure{Value: estimate.Value, Variance: estimate.Variance})
	}

	length := v.meanLength(e.Seen, &e.Hits, e.Repeats)
	if e.Count.Held {
		length = interval.Figure{Value: e.Count.length}
	} else if length.Value == 0 {
		mean := float64(v.Summed.IPBytes) / float64(max(v.Summed.Packets(), 1))
		length = interval.Figure{Value: mean, Variance: mean * mean}
	}
	result := Size{Packets: counted, Bytes: counted.Times(length), source: s.Name, Samples: math.Inf(1)}
	if len(s.Windows) > 0 && s.Windows[0].Bytes {
		perByte := 1 / max(length.Value, 1)
		result.Packets, result.Bytes = counted.Times(interval.Figure{Value: perByte, Variance: length.Variance * math.Pow(perByte, 4)}), counted
	}
	return result
}

// tightest returns the size with the narrowest interval: the one given, or a sketch's.
func (v *View) tightest(e *evidence, best Size) Size {
	width := func(s Size) float64 {
		return 2*interval.Z95*math.Sqrt(s.Packets.Variance) + s.Packets.Above + s.Packets.Below
	}
	for _, s := range v.Sketches {
		if s.Name == estimate.FromKMV || !s.Complete() || len(s.Windows) > maxAutoWindows || best.source == estimate.FromExact {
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
	for i := range v.Evidence {
		if filter.Matches(&v.Evidence[i].Key) {
			all = append(all, &v.Evidence[i])
		}
	}
	limit := max(fewest, 4*rows)
	if len(all) <= limit || !v.perFlowSource() {
		return all
	}
	weight := func(e *evidence) float64 { return e.Seen.Samples + e.Hits.Count }
	slices.SortStableFunc(all, func(a, b *evidence) int { return cmp.Compare(weight(b), weight(a)) })
	return all[:limit]
}
