// Package packet parses bursts of frames and hashes their flows, without allocating.
//
// A [Parser] turns a [Burst] of raw frames into a [Batch] of columns, and a [Hasher] fills in
// the batch's three hashes. docs/formats.md defines the columns and the hashes bit for bit.
package packet

import "unsafe"

// MaxBurst is the most frames that a Burst holds.
const MaxBurst = 128

// Link is the header that a frame starts with.
type Link uint8

// The link headers that the parser knows.
const (
	Ethernet  Link = iota
	RawIP          // no link header
	Loopback       // BSD: a 4-byte address family, in either byte order
	LinuxSLL       // Linux cooked capture
	LinuxSLL2      // Linux cooked capture, version 2
	OtherLink      // unknown; its frames count as not IP

	NFLog      // Linux's netfilter log
	PFLog      // BSD's packet filter log
	PKTAP      // Apple's wrapper around another link
	PPI        // a wrapper too
	PPP        // with or without address and control, or Cisco HDLC
	PPPoE      // without an Ethernet header
	FrameRelay // by RFC 2427, or Cisco's
	WLAN       // IEEE 802.11
	Radiotap   // before 802.11
	Prism      // or AVS, before 802.11
	MPacket    // Ethernet with its preamble, by IEEE 802.3br
	ERF        // Endace's record
	MPLS       // a stack of labels

	linkCount
)

// Burst points at frames that lie in a source's own memory. It is a struct of arrays so that
// C and vector code can fill and read it directly.
type Burst struct {
	Data     [MaxBurst]*byte  // each frame's first byte
	Captured [MaxBurst]uint32 // how many bytes may be read at Data
	Wire     [MaxBurst]uint32 // each frame's length on the wire
	Count    int
	// Ahead is a hint from a source whose frames follow one another in memory: this many bytes
	// behind each frame lies one of the next burst, which the parser then prefetches.
	Ahead int
	Link  Link
	// Ingress has each frame's ifIndex, where a source gathers several interfaces.
	Ingress *[MaxBurst]uint32
	// Times has each frame's arrival in Unix nanoseconds, where a source knows it.
	Times *[MaxBurst]int64
}

// Add appends a frame without copying it. The burst must not be full.
func (b *Burst) Add(frame []byte, wireLength uint32) {
	i := b.Count
	b.Data[i], b.Captured[i], b.Wire[i] = unsafe.SliceData(frame), uint32(len(frame)), wireLength
	b.Count++
}

// Frame returns the captured bytes of frame i.
func (b *Burst) Frame(i int) []byte { return unsafe.Slice(b.Data[i], b.Captured[i]) }
