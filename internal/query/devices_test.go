package query_test

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/protocol/intake"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// A rollup answers where records are gone, or were never made.
func TestARollupOfManyFlowRecordsSaysThatItIsASample(t *testing.T) {
	const hosts, flowsEach, packetsEach = 15_000, 4, 10
	page := new(intake.Ledger).At(netip.MustParseAddr("192.0.2.1"), time.Now().UnixNano())
	for i := range hosts * flowsEach {
		host := netip.AddrFrom4([4]byte{10, 0, byte(i % hosts >> 8), byte(i % hosts)})
		page.Add(&intake.Traffic{Key: packet.Key{Dst: host.As16(), SrcPort: uint16(i)}, IsIP: true, Packets: packetsEach, Bytes: uint64(1000 + i%997), Rate: 1})
	}
	rollup := report.New(intake.Profile)
	for _, part := range page.Reports("netflow") {
		testbed.Check(rollup.Append(part))
	}
	stored := testbed.Must(report.Unmarshal(testbed.Must(rollup.Marshal())))

	top := ask[query.Top](fixed{reconcile.NewView(stored)}, "top?group=dst&top=100000")
	held := 0
	for _, row := range top.Top {
		if holds(row.Packets, flowsEach*packetsEach) {
			held++
		}
	}
	if held < len(top.Top)*9/10 || *top.Unseen < flowsEach*packetsEach || !strings.Contains(strings.Join(top.Notes, ""), "only a sample") {
		t.Errorf("%d of %d intervals hold, %v packets may be unseen, and the notes are %q", held, len(top.Top), *top.Unseen, top.Notes)
	}
}
