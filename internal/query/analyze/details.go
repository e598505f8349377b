package analyze

import (
	"time"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// likeness is all that a filter or a grouping can ask of a packet.
type likeness struct {
	key         packet.Key
	epoch       int64 // its start, in Unix nanoseconds
	length      uint32
	vlan        uint16
	flags, dscp uint8
	fragment    bool
}

func (t *table) addDetails(parser *packet.Parser, kind packet.KeyKind, epoch time.Time, burst *packet.Burst, batch *packet.Batch) {
	for row := range batch.Count {
		if batch.IsIP(row) {
			var d packet.Details
			parser.Describe(burst, batch, row, &d)
			t.alike[likeness{kind.Narrow(batch.Key(row)), epoch.UnixNano(), burst.Wire[row], d.VLAN, d.TCPFlags, d.DSCP, d.Traits&packet.Fragment != 0}]++
		}
	}
}

// addRecords keeps each record's bytes to what its float holds exactly.
func (t *table) addRecords(file string, router *report.Router) {
	d, tap := router.Digest, router.Tap(file)
	for l, packets := range t.alike {
		second := uint32(time.Unix(0, l.epoch).Sub(d.Start) / time.Second)
		record := report.Record{
			Key: l.key, Flags: l.flags, HasFlags: true, Fragment: l.fragment, Length: l.length, First: second, Last: second,
			Route: router.Route(report.Hop{Tap: tap, VLAN: l.vlan, DSCP: l.dscp, Described: true}),
		}
		for most := max(1, 1<<24/uint64(max(l.length, 1))); packets > 0; packets -= min(packets, most) {
			record.Packets, record.Bytes = float32(min(packets, most)), float32(min(packets, most)*uint64(l.length))
			d.Records = append(d.Records, record)
		}
	}
}
