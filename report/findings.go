package report

// Findings are what a tap has learned of itself from its packet sample. They are estimates of frames
// unless they say otherwise, and add up over time.
type Findings struct {
	Examined  uint64 // the IP frames that the others are about; 0 for an older agent, and for a switch without Surplus
	Surplus   uint64 // copies of a packet that the tap had seen already
	Witnesses uint64 // sampled packets that had such copies
	Merged    uint64 // frames that an offload made of several packets
	Cut       uint64 // captured too short for their identity
	Fragments uint64
	Tunnels   uint64 // not opened

	Unsure uint64 // epochs in which its driver could lose frames without counting them

	// Of a device that sends sFlow or NetFlow.
	MadeUp         uint64 // packets that were added for its lost samples
	Suspected      uint64 // packets that it may have lost besides
	Gaps           uint64 // records or datagrams that were lost on the way, and not made up for
	Unreadable     uint64 // datagrams, samples and records
	CounterSamples uint64
	Lengthened     uint64 // samples whose frame was said to be shorter than its IP packet
	Undirected     uint64 // egress samples that may have been sampled at ingress too
	Untemplated    uint64 // sets of records that never got their template
	Unrated        uint64 // records without a sampling rate
	Retimed        uint64 // records whose times could not be right
}

// Add adds another stretch of time.
func (f *Findings) Add(other Findings) {
	more := other.Counts()
	for i, count := range f.Counts() {
		*count += *more[i]
	}
}

// Counts lists the fields in the order of the Report format.
func (f *Findings) Counts() [18]*uint64 {
	return [...]*uint64{
		&f.Examined, &f.Surplus, &f.Witnesses, &f.Merged, &f.Cut, &f.Fragments, &f.Tunnels, &f.Unsure,
		&f.MadeUp, &f.Suspected, &f.Gaps, &f.Unreadable, &f.CounterSamples, &f.Lengthened, &f.Undirected, &f.Untemplated, &f.Unrated, &f.Retimed,
	}
}

// Mirrors reports whether the tap sees packets twice, beyond the few that hosts do send twice.
func (f Findings) Mirrors() bool {
	share := float64(f.Surplus) / float64(max(f.Examined, 1))
	return f.Witnesses >= 32 && share >= 0.02 || f.Witnesses >= 8 && share >= 0.45
}
