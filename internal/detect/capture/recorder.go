package capture

import (
	"cmp"
	"encoding/binary"
	"maps"
	"math/bits"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/service/spelling"
	"github.com/sketchtap/sketchtap/packet"
)

const (
	// recentHeaders is how many wait for a finding to claim them.
	recentHeaders = 1 << 15
	maxOpen       = 2 * detect.MaxOpen
)

// Header is a sampled frame that some rule counts.
type Header struct {
	At       int64 // Unix nanoseconds
	Src, Dst packet.Addr
	Tap      string
	Link     packet.Link
	Length   uint32 // on the wire
}

// Recorder keeps the latest headers, and takes a random sample of them for each finding. It is safe for concurrent use.
type Recorder struct {
	// Dropped counts the captures that made room for others before their latest frames were stored.
	Dropped atomic.Uint64

	store func(findingID string, capture []byte)

	lock    sync.Mutex
	headers [recentHeaders]Header
	bytes   [recentHeaders]sampled
	added   int
	open    map[string]*reservoir // by the finding's id
	source  rng.Source
}

type sampled struct {
	data   [sampledBytes]byte
	length uint8
}

// reservoir is one finding's capture while it grows.
type reservoir struct {
	Capture
	until   int64 // the time of the latest header that it was offered
	offered uint64
	notes   uint
	unsent  bool
}

// NewRecorder calls store, which may not wait, with each new version of a capture.
func NewRecorder(store func(findingID string, capture []byte)) *Recorder {
	return &Recorder{store: store, open: map[string]*reservoir{}}
}

// Add copies the start of a frame.
func (r *Recorder) Add(h Header, frame []byte) {
	r.lock.Lock()
	defer r.lock.Unlock()
	i := r.added % recentHeaders
	r.added++
	r.headers[i] = h
	r.bytes[i].length = uint8(copy(r.bytes[i].data[:], frame))
}

// Note takes each revision of a finding. Its capture is stored at first, then ever more seldom, and when it ends or becomes unknown.
func (r *Recorder) Note(f detect.Finding) {
	r.lock.Lock()
	defer r.lock.Unlock()
	kept := r.open[f.ID]
	if kept == nil {
		if len(r.open) == maxOpen {
			r.forgetOldest()
		}
		kept = &reservoir{until: f.Start.UnixNano() - 1}
		r.open[f.ID] = kept
	}
	r.claim(&f, kept)
	kept.notes++
	ended := !f.End.IsZero()
	if kept.unsent && (ended || f.State == detect.Unknown || bits.OnesCount(kept.notes) == 1) {
		r.store(f.ID, kept.Marshal())
		kept.unsent = false
	}
	if ended {
		delete(r.open, f.ID)
	}
}

// forgetOldest makes room, since a detector says no more of an attack that it has lost sight of.
func (r *Recorder) forgetOldest() {
	oldest := slices.MinFunc(slices.Collect(maps.Keys(r.open)), func(a, b string) int { return cmp.Compare(r.open[a].until, r.open[b].until) })
	if r.open[oldest].unsent {
		r.Dropped.Add(1)
	}
	delete(r.open, oldest)
}

// claim offers a finding's reservoir the headers of its attack that are new to it.
func (r *Recorder) claim(f *detect.Finding, kept *reservoir) {
	victim, _ := spelling.Prefix(f.Victim)
	scanner, _ := netip.ParseAddr(f.Scanner)
	after, last, outbound := kept.until, f.Last.UnixNano(), f.Direction == detect.Outbound
	for i := range min(r.added, recentHeaders) {
		h := &r.headers[i]
		own := &h.Dst
		if outbound {
			own = &h.Src
		}
		if h.At <= after || h.At > last || !victim.Contains(own.IP()) || scanner.IsValid() && h.Src.IP() != scanner {
			continue
		}
		kept.until = max(kept.until, h.At)
		kept.offered++
		place := len(kept.Frames)
		if place < MaxFrames {
			kept.Frames = append(kept.Frames, Frame{})
		} else {
			place = int(r.source.Below(kept.offered))
		}
		if place < MaxFrames {
			kept.Frames[place] = asEthernet(h, r.bytes[i].data[:r.bytes[i].length])
			kept.Frames[place].Tap = kept.numberOf(h.Tap, place)
			kept.unsent = true
		}
	}
}

// numberOf numbers the tap of the frame in a place. Once the list is full, it takes the number of a tap that has no frame left.
func (c *Capture) numberOf(tap string, place int) int {
	tap = strings.ToValidUTF8(tap[:min(len(tap), maxTapName)], "")
	number := slices.Index(c.Taps, tap)
	if number >= 0 {
		return number
	}
	if len(c.Taps) < MaxFrames {
		c.Taps = append(c.Taps, tap)
		return len(c.Taps) - 1
	}
	var used [MaxFrames]bool
	for i, f := range c.Frames {
		used[f.Tap] = used[f.Tap] || i != place
	}
	number = slices.Index(used[:], false)
	c.Taps[number] = tap
	return number
}

// asEthernet gives a frame of another link an Ethernet header without addresses, since tcpdump reads only files of one link type.
func asEthernet(h *Header, frame []byte) Frame {
	length := max(h.Length, uint32(len(frame)))
	if h.Link == packet.Ethernet {
		return Frame{At: h.At, Length: length, Bytes: slices.Clone(frame)}
	}
	etherType, payload, _ := h.Link.Strip(frame)
	made := append(binary.BigEndian.AppendUint16(make([]byte, ethernetBytes-2), etherType), payload...)
	return Frame{At: h.At, Length: max(length-uint32(len(frame))+uint32(len(made)), uint32(len(made))), Bytes: made}
}
