package dataplane

import (
	"math"
	"testing"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

func TestAFullReservoirIsFairToEarlyAndLateRows(t *testing.T) {
	const epochs, rowsInPart = 20, 5000
	options := DefaultOptions()
	options.Profile.Epoch = report.MinEpoch
	r := newReservoir(options)
	var shares [3]float64
	for range epochs {
		for part := range shares {
			for range rowsInPart {
				r.add(&report.Tallied{Key: packet.Key{Proto: uint8(part)}, Packets: 2, Bytes: 128})
			}
		}
		rows, weight := r.drain(1)
		if len(rows) > minEvicted || weight != 4 {
			t.Fatalf("%d rows of weight %d", len(rows), weight)
		}
		for _, row := range rows {
			shares[row.Key.Proto] += float64(row.Bytes) / (128 * rowsInPart * epochs)
		}
	}
	for part, share := range shares {
		if math.Abs(share-1) > 0.02 {
			t.Errorf("part %d has %.3f of its bytes", part, share)
		}
	}
}
