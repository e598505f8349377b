// Package tofino is the host's side of the P4 program in this directory: it works out what to
// load into the chip, and turns dumps of the chip's registers into Reports. It does not talk to a
// switch. docs/tofino.md describes both forms.
package tofino

// The program's objects, as BF Runtime names them below the pipeline.
const (
	hashesControl     = "Ingress.hashes."
	sketchflowControl = "Ingress.sketchflow."
	packetSample      = "Ingress.aroma.packets."
	flowSample        = "Ingress.aroma.flows."
	pairSample        = "Ingress.aroma.pairs."
	totalsCounter     = "Ingress.aroma.totals"

	// The registers of a sample.
	scoreRegister     = "slots.score"
	transportRegister = "transport.cells"
	lengthRegister    = "length"
	packetsRegister   = "packets"
	bytesRegister     = "bytes"
)

// addressRegisters hold eight bytes each, the source's first.
var addressRegisters = [4]string{
	"addresses.src_front.cells", "addresses.src_back.cells", "addresses.dst_front.cells", "addresses.dst_back.cells",
}

// The program's dimensions.
const (
	// DefaultSlots is the size of each sample unless the program is compiled for another.
	DefaultSlots = 1 << 13
	minSlots     = 1 << 8
	maxSlots     = 1 << 16 // both banks of a wider sample would not fit in one stage

	pipes      = 4
	maxLayers  = 4
	layerWords = 1 << 14
	entryBits  = 16 // of the random number that admits a frame
	choiceBits = 12 // of the one that picks a bit of its vector

	recirculationPort = 68
	portsPerPipe      = 128
	copyHeaderBytes   = 14
)
