package subflows

import (
	"slices"
	"testing"

	"github.com/sketchtap/sketchtap/lss"
)

func FuzzReadRecords(f *testing.F) {
	whole := appendRecords(nil, []lss.Record{{Hash: 1 << 63, Value: 128}, {Hash: 7, Value: 1<<32 - 1}})
	f.Add(whole)
	f.Add(whole[:len(whole)-1])
	f.Fuzz(func(t *testing.T, batch []byte) {
		records, err := readRecords(batch)
		if err != nil {
			return
		}
		if again, err := readRecords(appendRecords(nil, records)); err != nil || !slices.Equal(again, records) {
			t.Fatalf("%v came back as %v: %v", records, again, err)
		}
	})
}
