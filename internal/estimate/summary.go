package estimate

import (
	"math"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

// Summary is the answer of `analyze` and `query summary`. The four exact counts are sums over
// taps; everything else counts a packet once.
type Summary struct {
	Frames    uint64            `json:"frames"`
	Bytes     uint64            `json:"bytes"`
	NonIP     uint64            `json:"non_ip"`
	Malformed uint64            `json:"malformed"`
	Packets   interval.Estimate `json:"packets"`
	// DeduplicatedBytes are those of the packets' frames.
	DeduplicatedBytes interval.Estimate `json:"deduplicated_bytes"`
	Flows             interval.Estimate `json:"flows"`
	Top               []Flow            `json:"top"`
	Spreaders         []Host            `json:"spreaders"`
	Notes             []string          `json:"notes,omitempty"`

	From    time.Time `json:"from,omitzero"`
	To      time.Time `json:"to,omitzero"`
	Seconds float64   `json:"seconds"`
	interval.Rates
}

// Summary gives the totals, the top flows and the spreaders.
func (v *View) Summary(r traffic.Selection) (Summary, error) {
	ranking := v
	if v.source == fromKMV { // it has the flows' count, and nothing else
		ranking, _ = v.Using("")
	}
	top, err := ranking.Top(r)
	if err != nil {
		return Summary{}, err
	}
	of, err := ranking.basisOf(r)
	_, windowNotes := v.structure()
	s := Summary{
		Frames: v.totals.Frames, Bytes: v.totals.Bytes, NonIP: v.totals.NonIP, Malformed: v.totals.Malformed,
		From: v.start, To: v.end, Seconds: of.Seconds, Rates: interval.Basis{Seconds: of.Seconds, Packets: v.Packets(), Bytes: v.Bytes(), By: r.By}.Rates(of.Packets, of.Bytes),
		Packets: of.Packets, DeduplicatedBytes: of.Bytes, Flows: v.Flows(), Top: top.Top, Spreaders: v.hosts(r, traffic.SrcField).Hosts, Notes: append(top.Notes, windowNotes...),
	}
	if !r.Filter.IsEmpty() {
		s.Flows = v.flowsMatching(r, of.Packets)
		s.Notes = append(s.Notes, "frames, bytes, non_ip and malformed are of all traffic, and spreaders follow only a filter of addresses")
	}
	if v.source == FromSFlow || v.fromDevices() && v.noise.rate > 1 {
		s.Notes = append(s.Notes, "from "+DeviceSourceNames[v.source]+", frames and bytes are estimates, and flows are only those that were sampled")
	}
	return s, err
}

// flowsMatching counts in the flow sample, or else gives the bounds that the sampled packets allow.
func (v *View) flowsMatching(r traffic.Selection, packets interval.Estimate) interval.Estimate {
	v, r, _ = v.narrowed(r) // the filter has been checked
	seen, held := 0.0, 0
	for i := range v.flows {
		if e := &v.flows[i]; r.Filter.Matches(&e.key) && !e.vanished && (e.direct == nil || e.direct.samples > 0) {
			if seen++; e.count.held {
				held++
			}
		}
	}
	switch {
	case v.exact:
		return interval.Exactly(seen)
	case v.picked != nil || v.fromDevices() || v.flowScale.Filled == 0:
		return interval.Whole(seen, seen, max(seen, packets.High))
	}
	return interval.FromSample(v.flowScale.Estimate(held)).Within(seen, math.Inf(1))
}
