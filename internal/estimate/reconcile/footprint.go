package reconcile

import (
	"unsafe"

	"github.com/sketchtap/sketchtap/report"
)

// SlotBytes is about what a decoded Report takes for each slot, empty or full.
const SlotBytes = int(unsafe.Sizeof(report.Packet{}) + unsafe.Sizeof(report.Flow{}) + unsafe.Sizeof(report.Pair{}) +
	unsafe.Sizeof(report.Sighting{}) + unsafe.Sizeof(report.FlowSighting{}))

// Footprint is about how many bytes the view keeps in use.
func (v *View) Footprint() int {
	if v.parts != nil {
		bytes := 0
		for _, p := range v.parts {
			bytes += p.Footprint() + len(p.portions)*int(unsafe.Sizeof(portion{}))
		}
		return bytes
	}
	const indexEntry = 100 // a key and a number, in a map that is half full
	bytes := cap(v.Evidence) * (int(unsafe.Sizeof(Evidence{})) + indexEntry)
	for i := range v.Taps {
		bytes += len(v.Taps[i].Tally.Flows) * int(unsafe.Sizeof(report.Tallied{}))
	}
	s := v.Surveyed
	if s == nil {
		return bytes
	}
	bytes += s.Slots*SlotBytes + cap(s.Files)*int(unsafe.Sizeof(Dossier{})) + cap(s.Samples)*int(unsafe.Sizeof(sample{}))
	for i := range s.Files {
		bytes += cap(s.Files[i].Witnesses) * int(unsafe.Sizeof(Witness{}))
	}
	for i := range s.Samples {
		bytes += cap(s.Samples[i].Seen) * int(unsafe.Sizeof(Sighting{}))
	}
	return bytes
}
