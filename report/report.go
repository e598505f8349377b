// Package report holds what was seen in some places over some time, merges such Reports, and
// encodes them. docs/formats.md describes the encoding.
package report

import (
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/aroma"
	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/packet"
)

// Report is what some taps saw between Start and End.
type Report struct {
	Profile    Profile
	Start, End time.Time
	// ID tells an agent's Reports for one epoch apart, so that one delivered twice counts once.
	ID uint64
	// Origins lists the Reports that a stored merge was made of. Merging leaves it to the caller.
	Origins []Origin

	Taps []Tap // ordered by agent and input

	// AROMA's three samples, over all the taps.
	Packets *aroma.Sample[Packet]
	Flows   *aroma.Sample[Flow]
	Pairs   *aroma.Sample[Pair]

	Sketches
	// Digest stands in for the packet sample in a Report of devices' exports. It is shared, and never changed.
	Digest *Digest

	packetSightings bySlot[Sighting]
	flowSightings   bySlot[FlowSighting]
}

// Origin names one of a tap's Reports.
type Origin struct {
	Start int64 // Unix nanoseconds
	ID    uint64
}

// Tap is one observation point: an input of an agent.
type Tap struct {
	Agent, Input string
	Counters
	Tally Tally
	// Accounts is nil unless the agent has --account. Merges over time drop it.
	Accounts *Accounts

	Findings   Findings
	Foreign    Foreign
	Interfaces []Interface // of a device that sends counters, in the order of their indexes
	MTU        uint32      // of the packets that its offloads merge; 0 if it has seen none do so
	// First and Last are the times of a recording's frames, in Unix microseconds. They are 0 for a live tap.
	First, Last int64
	// Since and Until are when a live tap began and ended measuring, likewise; 0 if it does not say.
	Since, Until int64
}

// Counters are exact.
type Counters struct {
	Frames, Bytes    uint64
	NonIP, Malformed uint64 // frames that are not IP packets
	IPBytes          uint64 // wire bytes of the frames that are
	Dropped          uint64 // frames lost before they could be measured

	// The size of the Count-Min and KMV summaries as sent, and as an even share would have been.
	SummaryBytes, EvenBytes uint64
}

// Packets is the number of frames that are IP packets.
func (c Counters) Packets() uint64 { return c.Frames - c.NonIP - c.Malformed }

// Add adds other's counts to c.
func (c *Counters) Add(other Counters) {
	c.Frames += other.Frames
	c.Bytes += other.Bytes
	c.NonIP += other.NonIP
	c.Malformed += other.Malformed
	c.IPBytes += other.IPBytes
	c.Dropped += other.Dropped
	c.SummaryBytes += other.SummaryBytes
	c.EvenBytes += other.EvenBytes
}

// AddBatch counts the frames of a batch.
func (c *Counters) AddBatch(batch *packet.Batch) {
	c.Add(Counters{
		Frames: uint64(batch.Count), Bytes: batch.Bytes, IPBytes: batch.IPBytes,
		NonIP: uint64(batch.NonIP), Malformed: uint64(batch.Malformed),
	})
}

// Packet is an item of the packet sample.
type Packet struct {
	Key packet.Key
	// Copies is how many taps saw the packet. It is exact, because a packet that wins its slot
	// in the network has won it at every tap on its path.
	Copies uint16
	Length uint32 // on the wire; the shortest, where taps differ
}

// Flow is an item of the flow sample.
type Flow struct {
	Key            packet.Key
	Packets, Bytes uint64 // exact at the tap that saw most of the flow
	Sightings      uint64 // packets, summed over taps
}

// Pair is an item of the address-pair sample.
type Pair struct {
	Src, Dst packet.Addr
}

// New returns an empty Report. The profile must pass [Profile.Check].
func New(profile Profile) *Report {
	return &Report{
		Profile: profile,
		Packets: aroma.New[Packet](profile.Slots),
		Flows:   aroma.New[Flow](profile.Slots),
		Pairs:   aroma.New[Pair](profile.Slots),
	}
}

// Clone returns a copy that can be merged into without changing r.
func (r *Report) Clone() *Report {
	clone := *r
	clone.Taps = slices.Clone(r.Taps) // merging replaces a tally's flows, and never edits them
	clone.Packets, clone.Flows, clone.Pairs = r.Packets.Clone(), r.Flows.Clone(), r.Pairs.Clone()
	clone.packetSightings, clone.flowSightings = r.packetSightings.clone(), r.flowSightings.clone()
	return &clone
}

// ContentID is the same for Reports of the same traffic, and almost surely differs otherwise.
func (r *Report) ContentID() uint64 {
	totals := r.Totals()
	id := rng.Mix(rng.Mix(totals.Frames) + totals.Bytes)
	for hash := range r.Packets.All() {
		id += rng.Mix(hash)
	}
	return id
}

// Totals sums the counters of all taps, so a frame counts at every tap that saw it.
func (r *Report) Totals() (sum Counters) {
	for i := range r.Taps {
		sum.Add(r.Taps[i].Counters)
	}
	return sum
}
