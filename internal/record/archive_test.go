package record

import (
	"math"
	"slices"
	"testing"

	"github.com/sketchtap/sketchtap/packet"
)

func readArchive(t *testing.T, a *Archive, from, to int64) (all *Table, thinned bool) {
	t.Helper()
	set, err := a.Set(from, to, Want{})
	if err != nil {
		t.Fatal(err)
	}
	all = &Table{Spans: set.Spans}
	for _, part := range set.Parts {
		err = part(func(_ *Routes, page []Record) { all.Records = append(all.Records, page...) })
		if err != nil {
			t.Fatal(err)
		}
	}
	return all, set.Thinned
}

func TestAnArchiveThinsOnlyWhenFullAndKeepsHostsAndTimes(t *testing.T) {
	const room, epochRecords = 24_000, 200
	for epochs, wantThinned := range map[int]bool{100: false, 500: true} {
		whole := market{records: epochs * epochRecords, epochs: epochs, customers: 10, peers: 1 << 20}.table(7)
		for i := range whole.Records { // exact amounts are not rounded
			r := &whole.Records[i]
			r.Packets, r.Bytes = Amount{Value: r.Packets.Value}, Amount{Value: math.Round(r.Bytes.Value)}
		}
		a := NewArchive(packet.FiveTuple, room)
		for n := range epochs {
			epoch := n ^ 1 // a recording's clock can step back
			records := slices.Clone(whole.Records[epoch*epochRecords:][:epochRecords])
			for i := range records {
				records[i].Span = 0
			}
			err := a.Add(&Table{Spans: whole.Spans[epoch:][:1], Records: records})
			if err != nil {
				t.Fatal(err)
			}
		}
		all, thinned := readArchive(t, a, 0, math.MaxInt64)
		inOrder := slices.IsSortedFunc(all.Spans, func(x, y Span) int { return compareSpans(&x, &y) })
		if thinned != wantThinned || len(all.Records) > room || len(all.Records) < room*2/3 || !inOrder {
			t.Errorf("%d epochs: %d records, thinned %v, spans in order %v", epochs, len(all.Records), thinned, inOrder)
		}
		got := customerSums(all, Dst)
		for addr, want := range customerSums(whole, Dst) {
			if !within(got[addr][0].Value, want[0].Value, 1e-3) {
				t.Errorf("%d epochs: %v has %+v, want %+v", epochs, addr.IP(), got[addr][0], want[0])
			}
		}
		middle := whole.Spans[epochs/2].Start
		early, _ := readArchive(t, a, 0, middle)
		packets, _ := sumWhere(early, func(*Record) bool { return true })
		want, _ := sumWhere(whole, func(r *Record) bool { return whole.Spans[r.Span].Start < middle })
		if !within(packets.Value, want.Value, 0.03) || !within(float64(len(early.Records)), float64(len(all.Records))/2, 0.35) {
			t.Errorf("%d epochs: the first half has %.0f packets in %d records, want %.0f", epochs, packets.Value, len(early.Records), want.Value)
		}
	}
}
