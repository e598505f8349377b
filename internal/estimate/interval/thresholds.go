package interval

// The thresholds that estimates rest on. A share is of packets unless it says otherwise.
const (
	// Z95 is how many standard deviations a 95% interval reaches.
	Z95 = 1.96
	// BeyondChance is the standard deviations from which a difference is taken to have a cause. Chance goes that far once in 16,000 times.
	BeyondChance = 4

	// Thin is how few samples make an estimate little more than a guess: its error is then about a third.
	Thin = 10
	// ThinFlowSample is how few flows make a distribution rough: a size that one flow in 100 has is then Thin.
	ThinFlowSample = 100 * Thin
	// WellSampled is the samples from which a flow shows its own path and size. A tap that sees as much of it then has none once in 3,000 times.
	WellSampled = 8

	// LongestFrame is Ethernet's, and so what a packet that was not sampled may have had.
	LongestFrame = 1514
	// LongestUsual is that frame under tags or a tunnel's headers. A longer one is a jumbo frame, or comes from an offload.
	LongestUsual = 1600
	// UsualSegments is how many packets an offload merges into one frame of a bulk flow, and so into one pick.
	UsualSegments = 16
	// ShorterSegments is how many more packets an offload may have made than its MTU says: 1,448 bytes of payload against 1,160 on a path of 1,212.
	ShorterSegments = 1.25

	// NoticeableShare is the least doubt, as a share of the traffic, that gets a note. It is below a sample's own error.
	NoticeableShare = 0.005
	// FarClock is the share of an epoch by which two clocks may differ before taps are matched over the whole range instead.
	FarClock = 0.1

	// MergedFingerprints is the most flows, as a share, that LSS and Jellyfish take for others because their fingerprints agree.
	MergedFingerprints = 1.0 / 8000

	// LeastListed is the share of its picks that an overflowing tally must have kept to be of use for small flows. What it lost is
	// shared out evenly, so the rest is the most bias that this can cause.
	LeastListed = 0.9
)
