package query_test

import (
	"errors"
	"math"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/query/render"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func small(key packet.KeyKind, sketched bool) fixed {
	traffic, options := synth.Defaults(), dataplane.DefaultOptions()
	traffic.Packets, traffic.Taps, options.Profile.Key, options.Profile.Slots, options.Rate = 5000, 2, key, 64, 50
	s := &options.Sketches
	s.LSS, s.Jellyfish, s.CountMin, s.KMV = sketched, sketched, sketched, sketched
	return measured(traffic, options)
}

func exact(flows truth) fixed {
	count := reconcile.Exact{Start: time.Unix(60, 0), End: time.Unix(70, 0), Taps: []report.Tap{{Counters: report.Counters{Frames: uint64(flows.packets())}}}}
	for key, size := range flows {
		count.Flows = append(count.Flows, report.Flow{Key: key, Packets: uint64(size.Packets), Sightings: uint64(size.Packets), Bytes: uint64(size.Bytes)})
	}
	return fixed{count.View()}
}

func TestAnExactCountGivesExactAnswers(t *testing.T) {
	traffic := synth.Defaults()
	traffic.Packets = 50_000
	flows := truth(traffic.Truth())
	backend := exact(flows)
	is := func(e interval.Estimate, value int) bool { return e.Low == e.High && e.Value == float64(value) }

	packets, discounted := flows.prefixes(500)
	rows := ask[query.Prefixes](backend, "prefixes?discounted=true").Prefixes
	for _, row := range rows {
		if !discounted[row.Prefix] || !is(row.Packets, packets[row.Prefix]) || len(rows) != len(discounted) {
			t.Errorf("%+v among %d, want %d packets among %d", row, len(rows), packets[row.Prefix], len(discounted))
		}
	}
	if got := ask[query.Entropy](backend, "entropy").Bits; got.Low != got.High || math.Abs(got.Value-flows.entropy()) > 1e-4 {
		t.Errorf("entropy is %+v, want %v", got, flows.entropy())
	}

	want := map[string]int{}
	for key, size := range flows {
		if key.Proto == 17 && key.DstPort == 53 && key.Dst.IP().Is4() {
			want[key.Src.IP().String()] += size.Bytes
		}
	}
	top := ask[query.Top](backend, "top?group=src&by=bytes&proto=udp&port=53&dst=100.0.0.0/8&top=100000").Top
	for i, row := range top {
		if !is(row.Bytes, want[row.Src]) || row.Dst != "" || len(top) != len(want) || i > 0 && row.Bytes.Value > top[i-1].Bytes.Value {
			t.Fatalf("row %d of %d is %+v, want %d bytes in one of %d", i, len(top), row, want[row.Src], len(want))
		}
	}
}

func TestSplitAndRepeatedFlowsAreUnbiased(t *testing.T) {
	traffic, options := synth.Defaults(), dataplane.DefaultOptions()
	traffic.Packets, traffic.Taps, options.Sampler, options.Rate = 1_500_000, 8, "random", 200
	backend, flows := measured(traffic, options), truth(traffic.Truth())
	paths := map[packet.Key]uint64{}
	split := map[packet.Key]bool{}
	for p := range traffic.Traffic() {
		split[p.Key] = split[p.Key] || paths[p.Key] != 0 && paths[p.Key] != p.Taps
		paths[p.Key] = p.Taps
	}
	got, want := map[bool]float64{}, map[bool]float64{}
	for _, flow := range ask[query.Top](backend, "top?top=100000").Top {
		if key := flow.Key(); flows[key].Packets >= 1000 {
			got[split[key]] += flow.Packets.Value
			want[split[key]] += float64(flows[key].Packets)
		}
	}
	for isSplit, tolerance := range map[bool]float64{false: 0.02, true: 0.06} {
		if !(math.Abs(got[isSplit]/want[isSplit]-1) <= tolerance) {
			t.Errorf("flows that are split (%v) have %v packets, and are given %v", isSplit, want[isSplit], got[isSplit])
		}
	}
}

func TestThinSamplesAreOwnedUpTo(t *testing.T) {
	backend := small(packet.FiveTuple, false)
	for _, question := range []string{"top", "summary", "spreaders", "victims", "sizes", "entropy", "prefixes"} {
		if notes := testbed.Must(try(backend, question)).Remarks(); !strings.Contains(strings.Join(notes, ""), "too thin") {
			t.Errorf("%s says %q", question, notes)
		}
	}
	one := ask[query.OneFlow](backend, "flow?src=::1&dst=::2&proto=1")
	if unseen := one.Flow.Packets; unseen.Value != 0 || unseen.High < 50 || !strings.Contains(strings.Join(one.Notes, ""), "no record matches") {
		t.Errorf("a flow that no sample has is %+v, with the notes %q", unseen, one.Notes)
	}
}

func TestWrongParametersAreNamed(t *testing.T) {
	backend := small(packet.Source, false)
	for question, name := range map[string]string{
		"top?top=-1": "top", "top?top=100001": "top", "top?by=weight": "by", "top?colour=red": "colour", "sizes?group=src": "group",
		"top?prefix=10/8": "prefix", "top?proto=300": "proto", "top?top=1&top=2": "top", "top?last=5m&from=1&to=5": "last", "top?last=0s": "last",
		"top?from=9&to=5": "from", "top?to=soon": "to", "prefixes?threshold=NaN": "threshold", "changes?base-to=5": "base-from",
		"flow": "src", "flow?src=10.0.0.0/8": "src", "top?source=magic": "source", "top?source=sflow": "source", "sizes?source=sampler": "source",
		// The flows were measured by source alone.
		"top?group=pair": "group", "top?port=80": "port", "prefixes?side=dst": "side",
	} {
		_, err := try(backend, question)
		if wrong, ok := errors.AsType[*query.ParameterError](err); !ok || wrong.Name != name {
			t.Errorf("%s gives %v", question, err)
		}
	}
}

func FuzzQuery(f *testing.F) {
	for i, parameters := range []string{
		"top=3", "group=pair&by=bytes&prefix=10.0.0.0/8&source=aroma", "src=10.0.0.1&dst=::1&proto=tcp&sport=1&dport=2",
		"threshold=5%25&discounted=1&side=dst", "last=7d", "from=2026-01-01&to=1800000000.5", "bins=exact&source=lss", "source=jellyfish", "base-from=1&base-to=2", "agent=x", "points=3",
	} {
		f.Add(uint8(i), parameters)
	}
	backends := []fixed{small(packet.FiveTuple, true), small(packet.Destination, false), {reconcile.NewView(report.New(report.DefaultProfile()))}, exact(nil)}
	f.Fuzz(func(t *testing.T, which uint8, parameters string) {
		kind := query.Kinds[int(which)%len(query.Kinds)]
		values, _ := url.ParseQuery(parameters)
		request, err := kind.Parse(values, time.Now())
		if err != nil {
			return
		}
		for _, backend := range backends {
			answer, err := kind.Run(t.Context(), query.Backends{Agents: backend}, request)
			if errors.As(err, new(*query.ParameterError)) {
				continue
			}
			var out strings.Builder // JSON refuses NaN and infinity
			if err := errors.Join(err, render.Write(&out, render.AsJSON, answer), render.Write(&out, render.AsCSV, answer)); err != nil {
				t.Fatal(err)
			}
		}
	})
}
