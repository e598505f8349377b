package analyze

import (
	"encoding/binary"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// The lengths of a flow and of a pair on the shelf. A table there is its number of flows, the flows, and the pairs.
const (
	pairLength = 2 * len(packet.Addr{})
	flowLength = pairLength + 2 + 2 + 1 + 8 + 8
)

// shelve moves the flows and pairs out of memory. Details stay, since they take the same room in one file as in many.
func (t *table) shelve(to *shelf) {
	if len(t.flows) == 0 || to.full.Load() {
		return
	}
	order := binary.LittleEndian
	data := make([]byte, 0, 8+flowLength*len(t.flows)+pairLength*len(t.pairs))
	data = order.AppendUint64(data, uint64(len(t.flows)))
	for _, flow := range t.flows {
		data = append(data, flow.Key.Src[:]...)
		data = append(data, flow.Key.Dst[:]...)
		data = order.AppendUint16(data, flow.Key.SrcPort)
		data = order.AppendUint16(data, flow.Key.DstPort)
		data = append(data, flow.Key.Proto)
		data = order.AppendUint64(data, flow.Packets)
		data = order.AppendUint64(data, flow.Bytes)
	}
	for pair := range t.pairs {
		data = append(data, pair.Src[:]...)
		data = append(data, pair.Dst[:]...)
	}
	place := to.put(data)
	if place == nil {
		return
	}
	t.shelved = append(t.shelved, place)
	t.index, t.flows, t.pairs = map[packet.Key]int{}, nil, map[report.Pair]struct{}{}
}

// unshelve counts the flows and pairs that lie on the shelf.
func (t *table) unshelve() error {
	order := binary.LittleEndian
	for _, place := range t.shelved {
		data, err := place.read()
		if err != nil {
			return err
		}
		flows := order.Uint64(data)
		data = data[8:]
		for range flows {
			key := packet.Key{
				Src: packet.Addr(data), Dst: packet.Addr(data[16:]),
				SrcPort: order.Uint16(data[32:]), DstPort: order.Uint16(data[34:]), Proto: data[36],
			}
			t.count(key, order.Uint64(data[37:]), order.Uint64(data[45:]))
			data = data[flowLength:]
		}
		for ; len(data) > 0; data = data[pairLength:] {
			t.pairs[report.Pair{Src: packet.Addr(data), Dst: packet.Addr(data[16:])}] = struct{}{}
		}
	}
	t.shelved = nil
	return nil
}
