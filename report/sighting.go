package report

import (
	"hash/fnv"
	"slices"

	"github.com/sketchtap/sketchtap/packet"
)

// TapID stands for a tap's agent and input in sightings.
type TapID uint64

// ID is the same for a tap in every Report.
func (t *Tap) ID() TapID {
	digest := fnv.New64a()
	_, _ = digest.Write(append([]byte{byte(len(t.Agent))}, t.Agent+t.Input...)) // a hash never fails
	return TapID(digest.Sum64())
}

// MaxCounted is the most frames of one identity that a tap counts exactly in an epoch.
const MaxCounted = 1024

// KeptMarks thins out the packets' marks, which take room. Every tap keeps those that it divides.
const KeptMarks = 4

// Sighting is what one tap saw of a packet of the packet sample.
type Sighting struct {
	Tap         TapID
	First, Last int64  // Unix microseconds; the start of the epoch unless Timed
	Frames      uint64 // that had its identity
	Length      uint32 // on the wire; the shortest, where they differ
	packet.Details
	// Segments is how many packets an offload has merged into this one; 0 if none has.
	Segments uint16

	// Of the first Probed frames, so many were copies from another link or hop, and so many came
	// again unchanged within a millisecond. Echoes that are Irregular, as in a flood, are not counted.
	Probed, Mirrored, Echoes uint8
	// Fallen is by how much the TTL of those copies went below the first frame's, as in a loop.
	Fallen    uint8
	Estimated bool // beyond those, Frames was added up from samples
	Irregular bool

	// Described is false where an older agent or P4 program gave no more than Length.
	Described, Timed bool
}

// FlowSighting is what one tap counted of a flow of the flow sample.
type FlowSighting struct {
	Tap            TapID
	Packets, Bytes uint64
	Mark           uint32 // that of its first packet; 0 if unknown
}

// PacketSightings appends to list the sightings of the packet that Packets.All yields with this hash.
// There are fewer than its Copies in an older release's merge, and where a packet passed dozens of taps.
func (r *Report) PacketSightings(hash uint64, list []Sighting) []Sighting {
	list, found := r.packetSightings.get(hash, list)
	if item := r.Packets.Find(hash); !found && item != nil && len(r.Taps) == 1 {
		start := r.startMicros()
		list = append(list, Sighting{Tap: r.Taps[0].ID(), First: start, Last: start, Frames: 1, Length: item.Length})
	}
	return list
}

// FlowSightings is PacketSightings for a flow. It is complete if the packets add up to the flow's Sightings.
func (r *Report) FlowSightings(hash uint64, list []FlowSighting) []FlowSighting {
	list, found := r.flowSightings.get(hash, list)
	if item := r.Flows.Find(hash); !found && item != nil && len(r.Taps) == 1 {
		list = append(list, FlowSighting{Tap: r.Taps[0].ID(), Packets: item.Sightings, Bytes: item.Bytes})
	}
	return list
}

// SetPacketSightings records who saw the packet that holds this hash's slot.
func (r *Report) SetPacketSightings(hash uint64, list ...Sighting) {
	r.packetSightings.set(r.Profile.Slots, hash, list)
}

// SetFlowSightings records who saw the flow that holds this hash's slot.
func (r *Report) SetFlowSightings(hash uint64, list ...FlowSighting) {
	r.flowSightings.set(r.Profile.Slots, hash, list)
}

func (r *Report) startMicros() int64 {
	if r.End.IsZero() {
		return 0
	}
	return r.Start.UnixMicro()
}

// plus adds another stretch of time at the same tap.
func (s Sighting) plus(other Sighting) Sighting {
	sum, rest := s, other
	if other.First < s.First {
		sum, rest = other, s
	}
	if rest.Probed > sum.Probed {
		sum.Probed, sum.Mirrored, sum.Echoes, sum.Irregular = rest.Probed, rest.Mirrored, rest.Echoes, rest.Irregular
	}
	sum.Estimated, sum.Fallen = s.Estimated || other.Estimated, max(s.Fallen, other.Fallen)
	sum.Last, sum.Frames, sum.Length = max(s.Last, other.Last), s.Frames+other.Frames, min(s.Length, other.Length)
	return sum
}

// bySlot holds a list for each slot of a sample. It is empty until the first list is set.
type bySlot[T any] struct {
	// A list's first entry is in place, so that a Report of one tap is one allocation with no pointer to scan.
	heads []slotHead[T]
	rests [][]T         // nil while no list is longer
	spare []slotHead[T] // recycled memory for heads
}

type slotHead[T any] struct {
	rank   uint32 // of the item that the list is about, which another may have replaced
	length uint8
	first  T
}

// maxSightings bounds a list, and so all of a Report's lists to four million entries.
func maxSightings(slots int) int { return min(32, (1<<22)/slots) }

func (b *bySlot[T]) empty() bool { return b.heads == nil }

func (b *bySlot[T]) clone() bySlot[T] {
	rests := slices.Clone(b.rests)
	for slot := range rests {
		rests[slot] = slices.Clone(rests[slot])
	}
	return bySlot[T]{heads: slices.Clone(b.heads), rests: rests}
}

func (b *bySlot[T]) get(hash uint64, list []T) (_ []T, found bool) {
	if b.empty() {
		return list, false
	}
	slot := hash & uint64(len(b.heads)-1)
	head := &b.heads[slot]
	if head.length == 0 || head.rank != uint32(hash>>32) {
		return list, false
	}
	if list = append(list, head.first); head.length > 1 {
		list = append(list, b.rests[slot]...)
	}
	return list, true
}

func (b *bySlot[T]) set(slots int, hash uint64, list []T) {
	if b.empty() {
		if len(list) == 0 {
			return
		}
		b.heads = slices.Grow(b.spare[:0], slots)[:slots]
		clear(b.heads)
	}
	slot := hash & uint64(slots-1)
	head := &b.heads[slot]
	if len(list) > 1 {
		if b.rests == nil {
			b.rests = make([][]T, slots)
		}
		list = list[:min(len(list), maxSightings(slots))]
		b.rests[slot] = append(b.rests[slot][:0], list[1:]...)
	} else if head.length > 1 {
		b.rests[slot] = nil
	}
	if head.rank, head.length = uint32(hash>>32), uint8(len(list)); len(list) > 0 {
		head.first = list[0]
	}
}

// insert is a short cut for the usual tie, of one more tap with an item that has a list already. It keeps the
// list in the order of its taps, and reports false if the list is absent or has that tap.
func (b *bySlot[T]) insert(hash uint64, entry *T, tapOf func(*T) TapID) bool {
	if b.rests == nil {
		return false
	}
	slot := hash & uint64(len(b.heads)-1)
	head, rest, tap := &b.heads[slot], b.rests[slot], tapOf(entry)
	if head.length == 0 || head.rank != uint32(hash>>32) || tapOf(&head.first) >= tap {
		return false
	}
	at := len(rest)
	for at > 0 && tapOf(&rest[at-1]) > tap {
		at--
	}
	if at > 0 && tapOf(&rest[at-1]) == tap {
		return false
	}
	room := maxSightings(len(b.heads)) - 1
	if at < room {
		b.rests[slot] = slices.Insert(rest[:min(len(rest), room-1)], at, *entry)
		head.length = uint8(1 + len(b.rests[slot]))
	}
	return true
}
