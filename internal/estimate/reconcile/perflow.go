package reconcile

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// Sketch is one of the optional sketches, as a View has it.
type Sketch struct {
	Name    string
	Windows []report.Window
	// coverage is the share of the traffic that it has counted.
	coverage float64
}

// Complete reports whether it has counted all of the traffic.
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

// SketchNamed is nil if the view has no such sketch.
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

// Candidates are the flows most worth looking up in a sketch, which cannot list its keys.
func (v *View) Candidates(filter *traffic.Filter, rows int) (keys []packet.Key) {
	const fewest = 4096
	var all []*Evidence
	during := v.Period()
	for i := range v.Evidence {
		if e := &v.Evidence[i]; filter.OfKey(&e.Key, during) != traffic.No && !e.Vanished {
			all = append(all, e)
		}
	}
	slices.SortStableFunc(all, func(a, b *Evidence) int { return cmp.Compare(b.Packets.Value, a.Packets.Value) })
	for _, e := range all[:min(len(all), max(fewest, 4*rows))] {
		keys = append(keys, e.Key)
	}
	return keys
}

// Sketched has a record for each of some flows, from the sketch that was chosen.
func (v *View) Sketched(keys []packet.Key) *record.Table {
	t := &record.Table{Routes: record.Routes{Hops: [][]report.Hop{nil}}}
	for _, key := range keys {
		if s := v.sketchedSize(v.SketchNamed(v.Chosen), key); s.Packets.Value > 0 {
			t.Records = append(t.Records, record.Record{Traits: record.Traits{Key: key}, Packets: amountOf(s.Packets), Bytes: amountOf(s.Bytes)})
		}
	}
	t.Spans = []record.Span{v.span(nil, 0, 0)}
	return t
}

// sketchedSize looks a flow up. What the sketch does not count comes from the flow's sampled frames.
func (v *View) sketchedSize(s *Sketch, key packet.Key) Size {
	hash := v.hasher.FlowHash(key)
	var counted interval.Figure
	if s.Name == estimate.FromCountMin {
		counted.Value = float64(v.Optional.CountMin.Estimate(hash))
		counted.Below = min(counted.Value, v.Optional.CountMin.Excess(0.05))
	}
	for _, w := range s.Windows {
		size := w.Size(hash)
		counted.Add(interval.Figure{Value: size.Value, Variance: size.Variance})
	}
	length := v.meanLength(key)
	if len(s.Windows) > 0 && s.Windows[0].Bytes {
		perByte := 1 / max(length.Value, 1)
		return Size{Packets: counted.Times(interval.Figure{Value: perByte, Variance: length.Variance * math.Pow(perByte, 4)}), Bytes: counted}
	}
	return Size{Packets: counted, Bytes: counted.Times(length)}
}

func (v *View) meanLength(key packet.Key) interval.Figure {
	i, found := v.Index[key]
	if !found || v.Evidence[i].Packets.Value == 0 {
		mean := float64(v.Summed.IPBytes) / float64(max(v.Summed.Packets(), 1))
		return interval.Figure{Value: mean, Variance: mean * mean}
	}
	e := &v.Evidence[i]
	length := interval.Figure{Value: e.Bytes.Value / e.Packets.Value}
	if !e.Held {
		length.Variance = length.Value * max(0, interval.LongestFrame-length.Value) / max(1, e.Picks+e.Hits.Samples)
	}
	return length
}
