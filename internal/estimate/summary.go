package estimate

// Summary is the answer of `analyze` and `query summary`. The four exact counts are sums over
// taps; everything else counts a packet once.
type Summary struct {
	Frames    uint64   `json:"frames"`
	Bytes     uint64   `json:"bytes"`
	NonIP     uint64   `json:"non_ip"`
	Malformed uint64   `json:"malformed"`
	Packets   Estimate `json:"packets"`
	// DeduplicatedBytes are those of the packets' frames.
	DeduplicatedBytes Estimate `json:"deduplicated_bytes"`
	Flows             Estimate `json:"flows"`
	Top               []Flow   `json:"top"`
	Spreaders         []Host   `json:"spreaders"`
	Notes             []string `json:"notes,omitempty"`
}

// Summary gives the totals, the top flows and the spreaders.
func (v *View) Summary(r Selection) (Summary, error) {
	ranking := v
	if v.source == fromKMV { // it has the flows' count, and nothing else
		ranking, _ = v.Using("")
	}
	top, err := ranking.Top(r)
	_, windowNotes := v.structure()
	s := Summary{
		Frames: v.totals.Frames, Bytes: v.totals.Bytes, NonIP: v.totals.NonIP, Malformed: v.totals.Malformed,
		Packets: v.Packets(), DeduplicatedBytes: v.Bytes(), Flows: v.Flows(), Top: top.Top, Spreaders: v.hosts(r, srcField).Hosts, Notes: append(top.Notes, windowNotes...),
	}
	if v.source == FromSFlow || v.fromDevices() && v.noise.rate > 1 {
		s.Notes = append(s.Notes, "from "+DeviceSourceNames[v.source]+", frames and bytes are estimates, and flows are only those that were sampled")
	}
	return s, err
}
