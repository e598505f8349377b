package report_test

import (
	"encoding/binary"
	"errors"
	"math"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// core measures every packet of some traffic as one epoch, and adds the truth to sizes.
func core(seed uint64, packets int, options dataplane.Options, sizes map[packet.Key]synth.Size) *report.Report {
	traffic := synth.Defaults()
	traffic.Seed, traffic.Packets, traffic.Uniform, traffic.Flows = seed, packets, true, 100_000
	for key, size := range traffic.Truth() {
		sizes[key] = synth.Size{Packets: sizes[key].Packets + size.Packets, Bytes: sizes[key].Bytes + size.Bytes}
	}
	options.Profile.Slots = 64
	meter := testbed.Must(dataplane.NewMeter(options))
	traffic.Memory(0, 128).Each(meter.Measure)
	return meter.Seal(time.Unix(0, 0))
}

func picks(tally report.Tally) map[packet.Key]synth.Size {
	sizes := map[packet.Key]synth.Size{}
	rows := slices.Clone(tally.Evicted)
	for _, flow := range tally.Flows {
		rows = append(rows, report.Evicted{Key: flow.Key, Packets: flow.Packets, Bytes: flow.Bytes})
	}
	for _, row := range rows {
		sizes[row.Key] = synth.Size{Packets: sizes[row.Key].Packets + int(row.Packets), Bytes: sizes[row.Key].Bytes + int(row.Bytes)}
	}
	return sizes
}

func TestATapsCoresKeepEveryPickOfAnEpochAndNoLonger(t *testing.T) {
	options, truth := dataplane.DefaultOptions(), map[packet.Key]synth.Size{}
	options.Rate = 1
	r := core(1, 200, options, truth)
	if tally := r.Taps[0].Tally; tally.Evicted != nil || tally.EvictedWeight != 0 {
		t.Errorf("a tally with room has %d evicted rows of weight %v", len(tally.Evicted), tally.EvictedWeight)
	}
	testbed.Check(errors.Join(r.Append(core(2, 25_000, options, truth)), r.Append(core(3, 5_000, options, truth))))
	sent := testbed.Must(report.Unmarshal(testbed.Must(r.Marshal())))
	tally := sent.Taps[0].Tally
	if !same(r, sent) || tally.EvictedWeight != 1 || !reflect.DeepEqual(picks(tally), truth) {
		t.Errorf("%d flows and %d evicted rows of weight %v are not the %d flows that were sent", len(tally.Flows), len(tally.Evicted), tally.EvictedWeight, len(truth))
	}

	for _, agent := range []string{r.Taps[0].Agent, "another"} {
		later := r.Clone()
		later.Start, later.End, later.Taps[0].Agent = r.End, r.End.Add(r.Profile.Epoch), agent
		testbed.Check(later.Append(r))
		for _, tap := range later.Taps {
			if tap.Tally.Evicted != nil || tap.Tally.EvictedWeight != 0 {
				t.Errorf("two epochs have %d evicted rows of weight %v", len(tap.Tally.Evicted), tap.Tally.EvictedWeight)
			}
		}
	}
	if trimmed := tally.Trimmed(100); trimmed.EvictedWeight != 0 {
		t.Error("a trimmed tally claims to have every pick")
	}
	sent.Taps[0].Tally.Evicted, sent.Taps[0].Tally.EvictedWeight = nil, 0
	testbed.Check(r.Append(sent))
	if r.Taps[0].Tally.EvictedWeight != 0 {
		t.Error("a merge with a tally that forgot its evicted rows claims to have every pick")
	}
}

func TestMergedEvictedRowsStayBoundedAndFair(t *testing.T) {
	coreOf := func(proto uint8, rows int, weight uint64) *report.Report {
		tally := report.Tally{Rate: 100, Floor: 100, EvictedWeight: float64(weight), Evicted: make([]report.Evicted, rows)}
		for i := range tally.Evicted {
			tally.Evicted[i] = report.Evicted{Key: packet.Key{Proto: proto}, Packets: weight, Bytes: 64 * weight}
			binary.BigEndian.PutUint32(tally.Evicted[i].Key.Src[:], uint32(i))
		}
		r := report.New(report.DefaultProfile())
		r.Taps = []report.Tap{{Tally: tally}}
		return r
	}
	r := coreOf(0, 700_000, 100)
	testbed.Check(r.Append(coreOf(1, 600_000, 130)))
	tally := r.Taps[0].Tally
	var packets [2]float64
	for _, row := range tally.Evicted {
		packets[row.Key.Proto] += float64(row.Packets)
	}
	weight := tally.EvictedWeight
	if len(tally.Evicted) > report.MaxEvicted || weight != 142 || math.Abs(packets[0]-70e6) > weight || math.Abs(packets[1]-78e6) > weight {
		t.Errorf("%d rows of weight %v stand for %.0f packets", len(tally.Evicted), weight, packets)
	}
}

func TestBadEvictedRowsAreRefused(t *testing.T) {
	for name, tally := range map[string]report.Tally{
		"no number":    {EvictedWeight: math.NaN()},
		"below one":    {EvictedWeight: 0.5},
		"out of order": {EvictedWeight: 1, Evicted: []report.Evicted{{Key: packet.Key{Proto: 2}}, {Key: packet.Key{Proto: 1}}}},
	} {
		r := report.New(report.DefaultProfile())
		r.Taps = []report.Tap{{Tally: tally}}
		_, err := report.Unmarshal(testbed.Must(r.Marshal()))
		if !errors.Is(err, report.ErrDamaged) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
