package analyze

import (
	"slices"

	"github.com/sketchtap/sketchtap/report"
)

// fileReport is one file's Report. It is either in memory or on a shelf.
type fileReport struct {
	report *report.Report
	place  *shelved
}

// shelve leaves a Report in memory if it cannot be encoded or stored.
func (f fileReport) shelve(to *shelf) fileReport {
	if f.report == nil || to.full.Load() {
		return f
	}
	// A path may be longer than an encoded Report allows an agent's name to be.
	nameless := *f.report
	nameless.Taps = slices.Clone(nameless.Taps)
	nameless.Taps[0].Agent = ""
	data, err := nameless.Marshal()
	if err != nil {
		return f
	}
	place := to.put(data)
	if place == nil {
		return f
	}
	return fileReport{place: place}
}

// load returns the Report of the file that has this name.
func (f fileReport) load(name string) (*report.Report, error) {
	if f.place == nil {
		return f.report, nil
	}
	data, err := f.place.read()
	if err != nil {
		return nil, err
	}
	r, err := report.Unmarshal(data)
	if err != nil {
		return nil, err
	}
	nameTap(r, name)
	return r, nil
}

// nameTap names a Report's only tap. Its id, which every sighting has, follows from the name.
func nameTap(r *report.Report, name string) {
	r.Taps[0].Agent = name
	id := r.Taps[0].ID()
	var packets []report.Sighting
	for hash := range r.Packets.All() {
		packets = r.PacketSightings(hash, packets[:0])
		packets[0].Tap = id
		r.SetPacketSightings(hash, packets...)
	}
	var flows []report.FlowSighting
	for hash := range r.Flows.All() {
		flows = r.FlowSightings(hash, flows[:0])
		flows[0].Tap = id
		r.SetFlowSightings(hash, flows...)
	}
}
