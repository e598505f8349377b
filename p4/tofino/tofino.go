// Package tofino is the host's side of the P4 program in this directory. It sets a chip up over BF
// Runtime, reads each epoch's registers, and unwraps its samples. For a controller of your own, it
// also lists what to load, and turns dumps of the registers into Reports. See docs/tofino.md.
package tofino

// The program's objects, as BF Runtime names them below the pipeline.
const (
	hashesControl     = "Ingress.hashes."
	sketchflowControl = "Ingress.sketchflow."
	packetSample      = "Ingress.aroma.packets."
	flowSample        = "Ingress.aroma.flows."
	pairSample        = "Ingress.aroma.pairs."
	totalsCounter     = "Ingress.aroma.totals"
	deliveredCounter  = "Ingress.sketchflow.delivered"
	entryTable        = "Ingress.sketchflow.entry"
	bankTable         = "Ingress.epoch.active"
	bankAction        = "Ingress.epoch.use_bank"
	keyActionPrefix   = "Ingress.epoch.key_is_"

	// The registers of a sample.
	scoreRegister     = "slots.score"
	transportRegister = "transport.cells"
	lengthRegister    = "length"
	packetsRegister   = "packets"
	bytesRegister     = "bytes"
	ipRegister        = "ip.cells"
	tagRegister       = "tag_and_tcp.cells"
	framesRegister    = "frames"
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
