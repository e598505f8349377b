// Package record holds traffic as weighted records, which add up. It does no I/O.
package record

import (
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// Kind is one of an epoch's two tables. Each stands for all of its traffic.
type Kind uint8

const (
	// Flows has a record for each flow that left any evidence. It knows keys, and no details of packets.
	Flows Kind = iota
	// Packets rests on the packet sample alone, which knows flags, lengths and routes.
	Packets
)

// Tables are the records of one stretch of time, by Kind.
type Tables [2]*Table

// Table is some records, with what their numbers refer to.
type Table struct {
	Routes
	Spans   []Span // in order of time
	Records []Record
}

// Traits are all that a filter or a grouping can ask of some packets.
type Traits struct {
	Key      packet.Key
	Flags    uint8 // TCP's
	HasFlags bool
	Fragment bool   // known along with Flags
	Length   uint32 // of each frame; 0 if unknown
	Route    uint32 // in Routes.Hops
}

// Record is some packets of one flow in one span, counted once. Its amounts have Horvitz-Thompson
// weights, so the sum over any records is right on average.
type Record struct {
	Traits
	Span     uint32 // in Table.Spans
	Evidence Evidence
	// Keeps is the end whose address has its exact sum, in spite of thinning or through calibration.
	Keeps          End
	Packets, Bytes Amount
}

// Evidence is a set of the structures that a record rests on.
type Evidence uint8

// The structures of a Report.
const (
	Counted Evidence = 1 << iota // a flow's exact counters
	Sampled                      // the packet sample
	Picked                       // a sampler's picks

	// SparedSrc and SparedDst say that the host at that end is accounted, and has all of its flows on record.
	SparedSrc
	SparedDst
	// Calibrated says that the record was made to add up to its host's exact counters, and has not been thinned since.
	Calibrated

	// Structures are the bits that name one.
	Structures = Counted | Sampled | Picked
)

// End is a set of the two addresses of a flow.
type End uint8

// The ends.
const (
	Src End = 1 << iota
	Dst
)

// Amount is packets or bytes.
type Amount struct {
	Value    float64
	Variance float32
	// Thinning is the variance that does not apply to a sum which asks only about Record.Keeps.
	Thinning float32
	// Below and Above are how much less or more it may be for reasons other than chance.
	Below, Above float32
}

// Add is for amounts whose errors are independent.
func (a *Amount) Add(other Amount) {
	a.Value += other.Value
	a.Variance += other.Variance
	a.Thinning += other.Thinning
	a.Below += other.Below
	a.Above += other.Above
}

// TraitsOf is for a record of a [report.Digest].
func TraitsOf(r *report.Record) Traits {
	return Traits{Key: r.Key, Flags: r.Flags, HasFlags: r.HasFlags, Fragment: r.Fragment, Length: r.Length, Route: r.Route}
}
