package analyze

import (
	"math"
	"time"

	"github.com/sketchtap/sketchtap/packet"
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

func (t *table) epochAt(start int64) *frames {
	if t.epochs[start] == nil {
		t.epochs[start] = &frames{first: math.MaxInt64}
	}
	return t.epochs[start]
}

func (t *table) addDetails(parser *packet.Parser, kind packet.KeyKind, epoch time.Time, burst *packet.Burst, batch *packet.Batch) {
	seen := t.epochAt(epoch.UnixNano())
	seen.totals.AddBatch(batch)
	seen.addTimes(burst)
	for row := range batch.Count {
		if batch.IsIP(row) {
			var d packet.Details
			parser.Describe(burst, batch, row, &d)
			t.alike[likeness{kind.Narrow(batch.Key(row)), epoch.UnixNano(), burst.Wire[row], d.VLAN, d.TCPFlags, d.DSCP, d.Traits&packet.Fragment != 0}]++
		}
	}
}
