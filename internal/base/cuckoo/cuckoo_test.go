package cuckoo

import (
	"testing"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/internal/base/wire"
)

func TestAFullTableHasLostNoKey(t *testing.T) {
	for _, capacity := range []int{1, 100, 33_333} {
		table, source, want := New[int](capacity), rng.Source(3), map[ID]int{}
		for !table.Full() {
			if id := table.ID(source.Uint64()); table.Find(id) == nil {
				want[id] = len(want)
				table.Insert(id, want[id])
			}
		}
		var w wire.Writer
		table.Write(&w)
		budget := capacity + 9
		received, strangers := Read[int](wire.Read(w.Data), &budget), 0
		for id, value := range want {
			if got := table.Find(id); got == nil || *got != value || received.Find(id) == nil {
				t.Fatalf("key %d of %d is lost", value, len(want))
			}
		}
		for range 1_000_000 {
			if table.Find(table.ID(source.Uint64())) != nil {
				strangers++
			}
		}
		if len(want) < capacity || received.Len() != len(want) || strangers > 160 {
			t.Errorf("%d keys for a capacity of %d, and %d strangers in a million", len(want), capacity, strangers)
		}
	}
}
