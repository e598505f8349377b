package report

import (
	"sync"

	"github.com/sketchtap/sketchtap/aroma"
)

// A collector decodes a hundred Reports a second, each of several megabytes. Memory that is used again is still
// in the cache, and needs no collection.
var bodies, samples sync.Pool

// recycled is the memory of a Report's samples.
type recycled struct {
	packets     *aroma.Sample[Packet]
	flows       *aroma.Sample[Flow]
	pairs       *aroma.Sample[Pair]
	packetHeads []slotHead[Sighting]
	flowHeads   []slotHead[FlowSighting]
}

// Recycle lets [Unmarshal] use the memory of the Report's samples again. Nothing may read them afterwards.
// A Report that it was merged into has copies.
func (r *Report) Recycle() {
	samples.Put(&recycled{r.Packets, r.Flows, r.Pairs, r.packetSightings.heads, r.flowSightings.heads})
	r.Packets, r.Flows, r.Pairs = nil, nil, nil
	r.packetSightings, r.flowSightings = bySlot[Sighting]{}, bySlot[FlowSighting]{}
}

// newRecycled is New, with recycled memory if there is any of the right size.
func newRecycled(profile Profile) *Report {
	old, _ := samples.Get().(*recycled)
	if old == nil || old.packets.Slots() != profile.Slots {
		return New(profile)
	}
	old.packets.Reset()
	old.flows.Reset()
	old.pairs.Reset()
	r := &Report{Profile: profile, Packets: old.packets, Flows: old.flows, Pairs: old.pairs}
	r.packetSightings.spare, r.flowSightings.spare = old.packetHeads, old.flowHeads
	return r
}

// maxPooledBody keeps the rare large Report from holding on to its memory.
const maxPooledBody = 16 << 20

func borrowBody(length int) []byte {
	old, _ := bodies.Get().(*[]byte)
	if old == nil || cap(*old) < length {
		return make([]byte, 0, length+length/8)
	}
	return (*old)[:0]
}

func returnBody(body []byte) {
	if cap(body) <= maxPooledBody {
		bodies.Put(&body)
	}
}
