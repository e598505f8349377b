package reconcile

import (
	"fmt"

	"github.com/sketchtap/sketchtap/aroma"
	"github.com/sketchtap/sketchtap/report"
)

// MostSlots is the largest sample that is reconciled. Reconciling takes a few kB for each slot.
const MostSlots = 1 << 18

// FoldedProfile is the profile that [Fold] gives a Report.
func FoldedProfile(p report.Profile) report.Profile {
	p.Slots = min(p.Slots, MostSlots)
	return p
}

// FoldNotes are for answers from Reports that were taken with this profile.
func FoldNotes(p report.Profile) []string {
	if p.Slots <= MostSlots {
		return nil
	}
	return []string{fmt.Sprintf("samples of %d slots are read as %d, to bound memory; a higher --slots than that gains nothing", p.Slots, MostSlots)}
}

// Fold returns the Report that the same taps would have made with fewer slots, or r if it has no more than that.
// A slot is the low bits of a hash, so an item that wins its slot in the smaller sample has also won one in the larger.
func Fold(r *report.Report, slots int) *report.Report {
	if r.Profile.Slots <= slots {
		return r
	}
	profile := r.Profile
	profile.Slots = slots
	folded := report.New(profile)
	folded.Start, folded.End, folded.ID, folded.Origins = r.Start, r.End, r.ID, r.Origins
	folded.Taps, folded.Sketches, folded.Digest = r.Taps, r.Sketches, r.Digest

	var packets []report.Sighting
	foldSample(folded.Packets, r.Packets, func(hash uint64) {
		packets = r.PacketSightings(hash, packets[:0])
		folded.SetPacketSightings(hash, packets...)
	})
	var flows []report.FlowSighting
	foldSample(folded.Flows, r.Flows, func(hash uint64) {
		flows = r.FlowSightings(hash, flows[:0])
		folded.SetFlowSightings(hash, flows...)
	})
	foldSample(folded.Pairs, r.Pairs, func(uint64) {})
	return folded
}

// foldSample offers each item of one sample to another, and calls taken for those that take a slot.
func foldSample[T any](into, from *aroma.Sample[T], taken func(hash uint64)) {
	for hash, item := range from.All() {
		place, fresh := into.Offer(hash)
		if fresh {
			*place = *item
			taken(hash)
		}
	}
}
