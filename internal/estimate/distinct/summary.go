package distinct

import (
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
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
	Top               []reconcile.Flow  `json:"top"`
	Spreaders         []Host            `json:"spreaders"`
	Notes             []string          `json:"notes,omitempty"`

	From    time.Time `json:"from,omitzero"`
	To      time.Time `json:"to,omitzero"`
	Seconds float64   `json:"seconds"`
	interval.Rates
}

// Summarize gives the totals, the top flows and the spreaders.
func Summarize(v *reconcile.View, r traffic.Selection) (Summary, error) {
	ranking := v
	if v.Chosen == estimate.FromKMV { // it has the flows' count, and nothing else
		ranking, _ = v.Using("")
	}
	top, err := ranking.Top(r)
	if err != nil {
		return Summary{}, err
	}
	of, err := ranking.BasisOf(r)
	_, windowNotes := structure(v)
	s := Summary{
		Frames: v.Summed.Frames, Bytes: v.Summed.Bytes, NonIP: v.Summed.NonIP, Malformed: v.Summed.Malformed,
		From: v.From, To: v.To, Seconds: of.Seconds, Rates: interval.Basis{Seconds: of.Seconds, Packets: v.Packets(), Bytes: v.Bytes(), By: r.By}.Rates(of.Packets, of.Bytes),
		Packets: of.Packets, DeduplicatedBytes: of.Bytes, Flows: CountFlows(v), Top: top.Top, Spreaders: hosts(v, r, traffic.SrcField).Hosts, Notes: append(top.Notes, windowNotes...),
	}
	if !r.Filter.IsEmpty() {
		s.Flows = flowsMatching(v, r, of.Packets)
		s.Notes = append(s.Notes, "frames, bytes, non_ip and malformed are of all traffic, and spreaders follow only a filter of addresses")
	}
	if v.Chosen == estimate.FromSFlow || v.FromDevices() && v.Noise.Rate > 1 {
		s.Notes = append(s.Notes, "from "+estimate.DeviceSourceNames[v.Chosen]+", frames and bytes are estimates, and flows are only those that were sampled")
	}
	return s, err
}
