package report

// Findings are what a tap has learned of itself from its packet sample. But for Witnesses and
// Unsure, they are estimates of frames, which add up over time.
type Findings struct {
	Examined  uint64 // the IP frames that the others are about; 0 for a switch or an older agent
	Surplus   uint64 // copies of a packet that the tap had seen already
	Witnesses uint64 // sampled packets that had such copies
	Merged    uint64 // frames that an offload made of several packets
	Cut       uint64 // captured too short for their identity
	Fragments uint64
	Tunnels   uint64 // not opened

	Unsure uint64 // epochs in which its driver could lose frames without counting them
}

// Add adds another stretch of time.
func (f *Findings) Add(other Findings) {
	for i, count := range f.Counts() {
		*count += *other.Counts()[i]
	}
}

// Counts lists the fields in the order of the Report format.
func (f *Findings) Counts() [8]*uint64 {
	return [...]*uint64{&f.Examined, &f.Surplus, &f.Witnesses, &f.Merged, &f.Cut, &f.Fragments, &f.Tunnels, &f.Unsure}
}

// Mirrors reports whether the tap sees packets twice, beyond the few that hosts do send twice.
func (f Findings) Mirrors() bool {
	share := float64(f.Surplus) / float64(max(f.Examined, 1))
	return f.Witnesses >= 32 && share >= 0.02 || f.Witnesses >= 8 && share >= 0.45
}
