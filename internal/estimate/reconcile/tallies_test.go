package reconcile

import (
	"testing"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// A merge of cores cuts flows from the tally. It lists them as evicted, and for released collectors in the others' Others.
func TestPicksThatAMergeOfCoresCutCountOnce(t *testing.T) {
	const flowsAtCore, rate = report.MaxTallied * 3 / 4, 100
	all := report.New(report.DefaultProfile())
	for core := range uint8(2) {
		tally := report.Tally{Rate: rate}
		for port := range uint16(flowsAtCore) {
			tally.Flows = append(tally.Flows, report.Tallied{Key: packet.Key{Proto: core, SrcPort: port}, Packets: rate, Bytes: 64 * rate})
		}
		r := report.New(all.Profile)
		r.Taps = []report.Tap{{Tally: tally}}
		err := all.Append(r)
		if err != nil {
			t.Fatal(err)
		}
	}
	var picked tallied
	for _, row := range withEvicted(all.Taps[0].Tally).Flows {
		picked.add(&row, rate)
	}
	if picked.packets != 2*flowsAtCore*rate || picked.bytes != 64*picked.packets {
		t.Errorf("%v packets of %v bytes, want %d of 64 each", picked.packets, picked.bytes, 2*flowsAtCore*rate)
	}
}
