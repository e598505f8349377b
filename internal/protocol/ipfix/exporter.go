// Package ipfix gathers packet samples into flow records, and exports them as IPFIX over UDP.
package ipfix

import (
	"cmp"
	"encoding/binary"
	"sync/atomic"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/packet"
)

// maxFlows bounds the table. A full one is exported at once, so nothing is lost.
const maxFlows = 1 << 16

// Options configure an Exporter.
type Options struct {
	Domain    uint32
	Rate      uint32 // announced to collectors, which scale the counts by it
	Key       packet.KeyKind
	Interval  time.Duration // between exports of the table
	Templates time.Duration // between announcements
}

type flowKey struct {
	packet.Key
	ingress uint32
	isIPv4  bool
}

type flow struct {
	packets, bytes uint64
	first, last    int64 // Unix milliseconds
}

// Exporter is for one goroutine.
type Exporter struct {
	// Overflows counts the exports that a full table forced.
	Overflows atomic.Uint64

	options             Options
	messages            messages
	flows               map[flowKey]flow
	exported, announced time.Time
}

// NewExporter sends nothing yet.
func NewExporter(options Options, send func(datagram []byte)) *Exporter {
	return &Exporter{options: options, messages: messages{send: send, domain: options.Domain}, flows: map[flowKey]flow{}, exported: time.Now()}
}

// Add counts a sample that came in on an interface.
func (e *Exporter) Add(ingress uint32, sample *dataplane.Sample, now time.Time) {
	if !sample.IsIP {
		return
	}
	key := flowKey{e.options.Key.Narrow(sample.Key), ingress, sample.Key.Src.IP().Is4() && sample.Key.Dst.IP().Is4()}
	f, known := e.flows[key]
	if !known && len(e.flows) == maxFlows {
		e.Overflows.Add(1)
		e.Flush(now, true)
	}
	millis := now.UnixMilli()
	e.flows[key] = flow{f.packets + 1, f.bytes + uint64(cmp.Or(sample.IPLength, sample.Length)), cmp.Or(f.first, millis), millis}
}

// Flush sends what is due, or everything.
func (e *Exporter) Flush(now time.Time, everything bool) {
	if now.Sub(e.announced) >= e.options.Templates {
		if e.announced.IsZero() { // without the first, a collector would drop a whole interval
			e.messages.announce(e.options.Rate)
		}
		e.messages.announce(e.options.Rate)
		e.announced = now
	}
	if !everything && now.Sub(e.exported) < e.options.Interval {
		return
	}
	var record []byte
	for _, family := range []struct {
		template uint16
		isIPv4   bool
		skip     int
	}{{ipv4Template, true, 12}, {ipv6Template, false, 0}} {
		for key, f := range e.flows {
			if key.isIPv4 != family.isIPv4 {
				continue
			}
			record = append(append(record[:0], key.Src[family.skip:]...), key.Dst[family.skip:]...)
			record = binary.BigEndian.AppendUint32(append(shorts(record, key.SrcPort, key.DstPort), key.Proto), key.ingress)
			for _, value := range []uint64{f.packets, f.bytes, uint64(f.first), uint64(f.last)} {
				record = binary.BigEndian.AppendUint64(record, value)
			}
			e.messages.add(family.template, record)
		}
	}
	e.messages.flush()
	clear(e.flows)
	e.exported = now
}
