package sum

import (
	"encoding/binary"
	"errors"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
)

// sampledSpans has spans between the given seconds, and mixes their records as a stored block does.
func sampledSpans(flows int, edges ...int64) Stretch {
	t := &record.Table{}
	for i, end := range edges[1:] {
		from, to := edges[i]*int64(time.Second), end*int64(time.Second)
		t.Spans = append(t.Spans, record.Span{Start: from, End: to, Since: from, Until: to, Unit: 1, Uncounted: 1000})
	}
	for flow := range flows {
		for span := range t.Spans {
			r := record.Record{Span: uint32(span), Evidence: record.Sampled, Packets: record.Amount{Value: 1.25, Variance: 0.3}, Bytes: record.Amount{Value: 100}}
			binary.BigEndian.PutUint32(r.Key.Src[:], uint32(flow))
			t.Records = append(t.Records, r)
		}
	}
	return func(record.Want) (*record.Set, error) { return record.SetOf(packet.Source, t), nil }
}

// listSeconds gives the starts of the spans in the order listed, and the packets of all rows.
func listSeconds(newestFirst bool, stretches ...Stretch) (starts []int64, packets float64, err error) {
	_, err = new(Traffic).List(traffic.Selection{Top: math.MaxInt}, slices.Values(stretches), newestFirst, func(row *Row) error {
		starts = append(starts, row.Start.Unix())
		packets += row.Packets.Value
		return nil
	})
	return slices.Compact(starts), packets, err
}

func TestAListLongerThanABatchIsInOrderAndUnrounded(t *testing.T) {
	const flows = batchRecords/3 + 1
	stretch := sampledSpans(flows, 10, 20, 30, 40)
	for newestFirst, want := range map[bool][]int64{false: {10, 20, 30}, true: {30, 20, 10}} {
		starts, packets, err := listSeconds(newestFirst, stretch)
		if err != nil || !slices.Equal(starts, want) || packets != 3*flows*1.25 {
			t.Errorf("got %v packets in the spans %v, and %v", packets, starts, err)
		}
	}
}

func TestThinningDuringAListCountsNothingTwice(t *testing.T) {
	starts, packets, err := listSeconds(false, sampledSpans(4, 10, 20), sampledSpans(4, 20, 80), sampledSpans(4, 20, 80, 90))
	if err != nil || !slices.Equal(starts, []int64{10, 20, 80}) || packets != 15 {
		t.Errorf("a span that is in two stretches gives %v packets in %v, and %v", packets, starts, err)
	}
	_, _, err = listSeconds(false, sampledSpans(4, 10, 20), sampledSpans(4, 10, 70))
	if !errors.Is(err, errRethinned) {
		t.Errorf("a span of which a part has been listed gives %v", err)
	}
}
