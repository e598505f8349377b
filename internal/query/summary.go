package query

// Summary is the answer of `analyze` and `query summary`. The four exact counts are sums over
// taps; everything else counts a packet once.
type Summary struct {
	Frames    uint64   `json:"frames"`
	Bytes     uint64   `json:"bytes"`
	NonIP     uint64   `json:"non_ip"`
	Malformed uint64   `json:"malformed"`
	Packets   Estimate `json:"packets"`
	Flows     Estimate `json:"flows"`
	Top       []Flow   `json:"top"`
	Spreaders []Host   `json:"spreaders"`
}

// Summary lists up to limit flows and spreaders.
func (v *View) Summary(limit int) Summary {
	return Summary{
		Frames: v.totals.Frames, Bytes: v.totals.Bytes, NonIP: v.totals.NonIP, Malformed: v.totals.Malformed,
		Packets: v.Packets(), Flows: v.Flows(), Top: v.Top(limit), Spreaders: v.Spreaders(limit),
	}
}
