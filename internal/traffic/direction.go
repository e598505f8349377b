package traffic

import "github.com/sketchtap/sketchtap/packet"

// Direction says which ends of a packet are in the operator's own prefixes.
type Direction uint8

// The directions.
const (
	Transit  Direction = iota // neither end
	In                        // the destination
	Out                       // the source
	Internal                  // both
)

// DirectionNames are by Direction.
var DirectionNames = [...]string{Transit: "transit", In: "in", Out: "out", Internal: "internal"}

const noOwnPrefixes = "direction needs to know your own prefixes: give --account, --names or --protect"

// Indexed is the directory ready to tell directions. It must be called again when Own or Protected change.
func (d Directory) Indexed() Directory {
	switch {
	case len(d.Own) > 0:
		d.own = newAddressSet(d.Own)
	case len(d.Named) > 0:
		d.own = newAddressSet(d.Named)
	case len(d.Protected) > 0:
		d.own = newAddressSet(d.Protected)
	default:
		d.own = nil
	}
	return d
}

// TellsDirection reports whether an indexed directory knows any of the operator's own prefixes.
func (d *Directory) TellsDirection() bool { return d.own != nil }

func (d *Directory) directionOf(key *packet.Key) (direction Direction) {
	if d.own.has(&key.Dst) {
		direction |= In
	}
	if d.own.has(&key.Src) {
		direction |= Out
	}
	return direction
}
