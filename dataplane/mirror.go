package dataplane

import (
	"encoding/binary"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/packet"
)

const (
	mirrorBits = 13
	// echoDistance is how many frames may lie between one and its unchanged copy. It keeps a fast flood
	// that draws on a few thousand packets from being taken for copies.
	echoDistance = 1024
	// Looking at a frame costs one credit. Each tick brings a few, and each copy that is found earns more.
	// So a busy tap without a mirror looks at few frames, and one with a copy in a thousand looks at all.
	tickCredit, copyCredit, maxCredit = 2048, 1024, 1 << 16
)

// mirror finds the frames that are copies of earlier ones, as from a two-way mirror. It goes by the signs that a
// slot of the packet sample does; see [sighted].
type mirror struct {
	recent [1 << mirrorBits]original // by identity
	copies [packet.MaxBurst]bool     // of the latest burst, if looked is set
	looked bool
	credit int
	frames uint32 // that it has looked at
}

// original is the first frame that had an identity.
type original struct {
	identity uint32
	micros   uint32
	frame    uint32
	link     uint16 // a hash of its link header
	// others counts frames with another link header since the latest with this one. Echoes counts unchanged
	// frames, and is beyond maxEchoes for a packet that its sender repeats.
	others, echoes uint8
}

func (m *mirror) tick() { m.credit = max(m.credit, tickCredit) }

func (m *mirror) isCopy(row int) bool { return m.looked && m.copies[row] }

func (m *mirror) look(clock *clock, burst *packet.Burst, batch *packet.Batch) {
	m.looked = m.credit > 0
	if !m.looked {
		return
	}
	for row := range burst.Count {
		m.copies[row] = false
		if !batch.IsIP(row) {
			continue
		}
		m.frames++
		hash := batch.Identity[row] * rng.Golden
		frame := original{identity: uint32(hash >> 16), micros: uint32(clock.at(burst, row) / 1000), frame: m.frames, link: linkHash(burst, row)}
		first := &m.recent[hash>>(64-mirrorBits)]
		if first.identity != frame.identity {
			*first = frame
		} else if first.isCopiedBy(&frame) {
			m.copies[row] = true
			m.credit += copyCredit
		}
	}
	m.credit = min(m.credit-burst.Count, maxCredit)
}

// isCopiedBy takes in a further frame with this identity.
func (o *original) isCopiedBy(frame *original) bool {
	if frame.link != o.link {
		o.others = min(o.others, maxEchoes) + 1
		return o.others <= maxEchoes
	}
	o.others = 0
	if int64(frame.micros-o.micros) > echoWindow/1000 || frame.frame-o.frame > echoDistance {
		o.echoes = maxEchoes
	}
	o.echoes = min(o.echoes, maxEchoes) + 1
	return o.echoes <= maxEchoes
}

// linkHash covers the MAC addresses and the outer tag. Links from OtherLink on start with times and lengths.
func linkHash(burst *packet.Burst, row int) uint16 {
	frame := burst.Frame(row)
	if len(frame) < 16 || burst.Link >= packet.OtherLink {
		return 0
	}
	return uint16(rng.Mix(binary.LittleEndian.Uint64(frame)*rng.Golden + binary.LittleEndian.Uint64(frame[8:])))
}
