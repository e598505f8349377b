package report_test

import (
	"fmt"
	"math"
	"reflect"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

const hash = 1<<50 | 3

func sighted(agent string, epoch int64, seen ...report.Sighting) *report.Report {
	r := report.New(report.Profile{Hash: packet.NH, Slots: 4, Epoch: time.Second})
	r.Start, r.End, r.Taps = time.Unix(epoch, 0), time.Unix(epoch+1, 0), []report.Tap{{Agent: agent}}
	item, _ := r.Packets.Offer(hash)
	*item = report.Packet{Copies: 1, Length: 100}
	for i := range seen {
		seen[i].Tap = r.Taps[0].ID()
	}
	r.SetPacketSightings(hash, seen...)
	return r
}

func TestSightingsSurviveEncodingAndMergingInAnyOrder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var reports []*report.Report
		for tap := range rapid.IntRange(1, 5).Draw(t, "taps") {
			seen := rapid.Make[report.Sighting]().Draw(t, "sighting")
			seen.Mark, seen.Frames, seen.Described = seen.Mark>>8, seen.Frames>>2+1, true
			reports = append(reports, sighted(fmt.Sprint(tap), 1000, seen))
		}
		var want []report.Sighting
		for _, order := range [][]*report.Report{reports, rapid.Permutation(reports).Draw(t, "order")} {
			all := report.New(reports[0].Profile)
			for _, r := range order {
				testbed.Check(all.Overlay(r))
			}
			if want == nil {
				want = all.PacketSightings(hash, nil)
			}
			got := testbed.Must(report.Unmarshal(testbed.Must(all.Marshal()))).PacketSightings(hash, nil)
			if len(got) != len(reports) || !reflect.DeepEqual(got, want) {
				t.Fatalf("got %+v, want %+v", got, want)
			}
		}
	})
}

func TestPacketsOfDifferentEpochsAddUp(t *testing.T) {
	r := sighted("older agent", 1000)
	testbed.Check(r.Append(sighted("older agent", 1005)))
	if got := r.PacketSightings(hash, nil); len(got) != 1 || got[0].Frames != 2 || got[0].Last-got[0].First != 5e6 || got[0].Described {
		t.Errorf("got %+v", got)
	}
}

func TestTrimmingKeepsSumsRightOnAverage(t *testing.T) {
	const limit, rounds = 64, 400
	var sum, want float64
	for round := range uint64(rounds) {
		var tally report.Tally
		for i := range uint64(1000) {
			packets := 1 + (i*round+i*i)%7/5*(i%13)
			tally.Flows = append(tally.Flows, report.Tallied{Key: packet.Key{SrcPort: uint16(i)}, Packets: packets, Bytes: 100 * packets})
			if i%5 == 0 {
				want += float64(packets)
			}
		}
		tally.Flows[0].Bytes += round
		trimmed := tally.Trimmed(4 * limit).Trimmed(limit)
		if len(trimmed.Flows) > limit || !trimmed.Fair() {
			t.Fatalf("%d flows are left, and fair is %v", len(trimmed.Flows), trimmed.Fair())
		}
		for _, flow := range trimmed.Flows {
			if flow.Key.SrcPort%5 == 0 {
				sum += float64(flow.Packets + flow.Others)
			}
		}
	}
	if math.Abs(sum/want-1) > 0.06 {
		t.Errorf("a fifth of the flows come to %.3f of their packets", sum/want)
	}
}
