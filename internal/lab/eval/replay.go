package eval

import (
	"fmt"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/query/analyze"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// replayed is a scenario's traffic after agents have measured it, at each of customerRates.
type replayed struct {
	profile  report.Profile
	wires    []*wire
	truths   map[uint64]*sent
	archives []*record.Archive // by rate
	ladders  []*ladder         // likewise, if a week is to be made of it
}

// wire is a tap, with an agent's packet path for each rate.
type wire struct {
	meters []*dataplane.Meter
	burst  packet.Burst
	frames [packet.MaxBurst][]byte
}

func (w *wire) see(p *synth.Packet, tap int) {
	const snapLength = 96
	frame, length := p.AppendFrame(w.frames[w.burst.Count][:0], tap, snapLength)
	w.frames[w.burst.Count] = frame
	w.burst.Add(frame, uint32(length))
	if w.burst.Count == packet.MaxBurst {
		w.flush()
	}
}

func (w *wire) flush() {
	for _, meter := range w.meters {
		meter.Measure(&w.burst)
	}
	w.burst.Count = 0
}

func (l *lab) newReplayed(s scenario) (*replayed, error) {
	options := dataplane.DefaultOptions()
	options.Profile.Seed = l.seeded(1)
	r := &replayed{profile: options.Profile, truths: map[uint64]*sent{}}
	for range customerRates {
		r.archives = append(r.archives, record.NewArchive(options.Profile.Key, analyze.MaxRecords))
		if s.alsoWeek {
			r.ladders = append(r.ladders, newWeekLadder())
		}
	}
	for tap := range s.traffic.Taps {
		w := &wire{}
		for _, rate := range customerRates {
			options.Agent, options.Rate, options.SamplerSeed = fmt.Sprint(tap), rate, l.seeded(2+tap)
			meter, err := dataplane.NewMeter(options)
			if err != nil {
				return nil, err
			}
			w.meters = append(w.meters, meter)
		}
		r.wires = append(r.wires, w)
	}
	return r, nil
}

// replay keeps the records as analyze does.
func (l *lab) replay(s scenario) (*replayed, error) {
	r, err := l.newReplayed(s)
	if err != nil {
		return nil, err
	}
	start := s.traffic.Start
	end := start.Add(r.profile.Epoch).UnixNano()
	for p := range s.traffic.Traffic() {
		if p.Time >= end {
			err = r.seal(start)
			if err != nil || l.stopped() {
				return nil, err
			}
			start, end = start.Add(r.profile.Epoch), end+int64(r.profile.Epoch)
		}
		id, key := s.subject(p)
		t := r.truths[id]
		if t == nil {
			t = &sent{key: key}
			r.truths[id] = t
		}
		t.add(p)
		for tap, w := range r.wires {
			if p.SeenBy(tap) {
				w.see(p, tap)
			}
		}
	}
	return r, r.seal(start)
}

func (r *replayed) seal(start time.Time) error {
	for _, w := range r.wires {
		w.flush()
	}
	for rate, archive := range r.archives {
		epoch := reconcile.NewEpoch(r.profile, len(r.wires))
		for _, w := range r.wires {
			err := epoch.Add(w.meters[rate].Seal(start))
			if err != nil {
				return err
			}
		}
		table := epoch.View().Table(record.Flows)
		if r.ladders != nil {
			r.ladders[rate].add(0, table)
		}
		err := archive.Add(table)
		if err != nil {
			return err
		}
	}
	return nil
}
