package store

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/protocol/bus"
)

func TestReportsThatOverlapInAMinuteAreOfOneEpoch(t *testing.T) {
	lengths := []time.Duration{time.Second, 5 * time.Second, 7 * time.Second, epoch, 15 * time.Second, 2 * time.Minute}
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		var reports []*record
		for i := range 1 + random.IntN(30) {
			length := lengths[random.IntN(len(lengths))]
			start := random.Int64N(int64(3*time.Minute/length)) * int64(length)
			reports = append(reports, &record{Label: bus.Label{Start: start, Length: length}, last: uint64(i + 1)})
		}
		planOf := map[*record]*plan{}
		for _, pl := range byEpoch(reports) {
			for _, r := range pl.taps {
				planOf[r] = pl
			}
		}
		for _, a := range reports {
			for _, b := range reports {
				oneMinute := a.Start/int64(time.Minute) == b.Start/int64(time.Minute)
				overlap := a.Start < b.end() && b.Start < a.end()
				together := planOf[a] != nil && planOf[a] == planOf[b]
				if oneMinute && overlap && !together || !oneMinute && together {
					t.Fatalf("%+v and %+v are together: %v", a.Label, b.Label, together)
				}
			}
		}
	}
}

func FuzzProfiles(f *testing.F) {
	f.Add([]byte(`[{"number":1,"profile":{"hash":"nh","seed":"7","key":0,"slots":1024,"epoch":10000000000},"used":"2026-03-01T00:00:00Z"}]`))
	f.Add([]byte(`[]`))
	f.Fuzz(func(t *testing.T, data []byte) {
		list, err := parseProfiles(data)
		if err == nil && (&profiles{list: list}).latest().Check() != nil {
			t.Errorf("%s is taken", data)
		}
	})
}
