package agent

import "github.com/sketchtap/sketchtap/dataplane"

// Result is what an agent prints when it ends.
type Result struct {
	Frames  uint64  `json:"frames"`
	Dropped uint64  `json:"dropped"` // frames lost before they were measured
	Samples uint64  `json:"samples"`
	Seconds float64 `json:"seconds"` // spent receiving

	Drops Drops `json:"drops,omitzero"` // Dropped, by cause
	// DropsUnknown is set if a driver can lose frames without counting them, so that Dropped may be too low.
	DropsUnknown bool `json:"drops_unknown,omitempty"`
	// The time from one poll of a DPDK queue to the next, in the worst queue: the longest, and the 99.99th percentile.
	LongestGap float64 `json:"longest_poll_gap_seconds,omitempty"`
	UsualGap   float64 `json:"poll_gap_p9999_seconds,omitempty"`
}

// conclude sums the inputs up, and warns of what the Result does not show.
func (a *agent) conclude(seconds float64) *Result {
	result := &Result{Seconds: seconds}
	for _, in := range a.inputs {
		done := in.progress()
		result.Frames += done.Frames
		result.Samples += done.Samples
		status, _ := in.status() // the epoch loop has reported a failed port
		result.Dropped += status.Lost()
		result.Drops.add(status)
		result.DropsUnknown = result.DropsUnknown || status.Uncounted
		for _, q := range in.queues {
			if timed, ok := q.source.(dataplane.Timed); ok {
				gaps := timed.Gaps()
				result.LongestGap, result.UsualGap = max(result.LongestGap, gaps.Longest.Seconds()), max(result.UsualGap, gaps.Usual.Seconds())
			}
		}
		if status.Shortages > 0 {
			a.log.Warn("the pool of mbufs ran out; raise --mbufs", "input", in.name, "times", status.Shortages)
		}
		if status.NotForwarded > 0 {
			a.log.Warn("the outgoing port could not keep up", "input", in.name, "not_forwarded", status.NotForwarded)
		}
		if done.SubflowsDropped > 0 {
			a.log.Warn("LSS and Jellyfish lack some subflows", "input", in.name, "subflows_dropped", done.SubflowsDropped)
		}
		if in.detector != nil && in.detector.Dropped() > 0 {
			a.log.Warn("the detector fell behind, and saw too low a rate for a while", "input", in.name, "samples_dropped", in.detector.Dropped())
		}
		if dropped := in.samplesDropped(); dropped > 0 {
			a.log.Warn("the export could not keep up with the samples; raise --rate", "input", in.name, "samples_dropped", dropped)
		}
	}
	return result
}
