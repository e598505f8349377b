package paths

import (
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

// Limits on work.
const (
	// MaxPaths bounds the paths, the hops and the route changes of an answer.
	MaxPaths = 1000
	// maxOwnSlots bounds the slots of the taps' own samples that are read: 256 taps with the default --slots.
	maxOwnSlots = 1 << 22
	// fewOwnSlots does so for the range before, and for an answer that must be quick: 32 taps.
	fewOwnSlots = 1 << 19
)

// Thresholds of the model.
const (
	// deviations is how far from chance a finding must be.
	deviations = interval.BeyondChance
	// muchSharper is a ratio of sampling chances that halves the width of an interval.
	muchSharper = 4
	// onItsWay is how long a packet may be held beyond its hop's median, or by clocks that nothing compares.
	onItsWay = 200 * time.Millisecond
	// balancedShare is what a flow lacks if it is balanced packet by packet over three ways, one without a tap.
	balancedShare = 1.0 / 3
	// rareShare is the most that a flow can lack and not look so.
	rareShare = 1.0 / 4
	// outageRun is how many samples in a row are missing once in 1,000 times, even if every other packet is.
	outageRun = 10
	// strayRun is how many samples at one end of a flow are too many for random loss.
	strayRun = 4
	// countedSamples is how many samples a flow must expect for its counters to be used. It is then found 99 times in 100.
	countedSamples = 5
	// bareACK is the longest TCP frame that offloads leave alone.
	bareACK = 128
	// clockError is by how many microseconds clocks that are kept in time can differ.
	clockError = 5000
	// slightDelay is a share of a delay that counts as none.
	slightDelay = 0.05
	// fewestForClock is how many packets an offset between two clocks must rest on, if it is to change.
	fewestForClock = 32
	// fewestForDelay is how many packets a median needs.
	fewestForDelay = 3
	// samplesPerStep is the least that a step of a hop over time should have.
	samplesPerStep = 200
)
