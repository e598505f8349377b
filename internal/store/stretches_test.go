package store

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/sum"
	"github.com/sketchtap/sketchtap/internal/query"
)

func TestAListHasTheFinestRecordsOfARangeThatOtherQueriesThin(t *testing.T) {
	b := newBench(t, 64)
	b.steady(0, 11*time.Minute, 1, 400)
	b.after(time.Minute)
	b.steady(11*time.Minute, 11*time.Minute+2*epoch, 1, 400) // not yet stored as records
	scope := between(25*time.Second, time.Hour)
	const all = "records?top=100000"
	inOnePiece := ask[query.Records](t, b.Store, all+"&thinned=true", scope)

	b.queryRecords = 5000
	isFiner := func(a query.Records) bool { return strings.Contains(strings.Join(a.Notes, ""), "coarser grade") }
	finest := ask[query.Records](t, b.Store, all, scope)
	if !slices.Equal(finest.Records, inOnePiece.Records) || finest.Seconds != inOnePiece.Seconds || !finest.To.Equal(inOnePiece.To) || !isFiner(finest) {
		t.Errorf("stretches give %d records with %+v, and one piece %d with %+v", len(finest.Records), finest.Listed, len(inOnePiece.Records), inOnePiece.Listed)
	}
	backwards := ask[query.Records](t, b.Store, all+"&newest-first=true", scope)
	slices.SortStableFunc(finest.Records, func(x, y sum.Row) int { return y.Start.Compare(x.Start) })
	if !slices.Equal(backwards.Records, finest.Records) || backwards.Seconds != finest.Seconds {
		t.Errorf("the newest first are %d records with %+v", len(backwards.Records), backwards.Listed)
	}

	coarse := ask[query.Records](t, b.Store, all+"&thinned=true&proto=tcp", scope)
	packets, longest := 0.0, 0.0
	for _, row := range coarse.Records {
		packets += row.Packets.Value
		longest = max(longest, row.Seconds)
		if row.Seconds > epoch.Seconds() && row.Packets.Low == row.Packets.High {
			t.Fatalf("%+v is exact, though its flow may have lost its slot in some epochs", row)
		}
	}
	want := ask[query.Summary](t, b.Store, "summary?proto=tcp", scope).Packets.Value
	if isFiner(coarse) || longest <= epoch.Seconds() || packets < want-0.5 || packets > want+0.5 {
		t.Errorf("spans of up to %v s have %v packets, and the summary %v", longest, packets, want)
	}
}
