package store

import (
	"flag"
	"math/rand/v2"
	"net/netip"
	"runtime/debug"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/record/usage"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func TestAQuietHostsFlowsAndUsageOutlastThinning(t *testing.T) {
	b := newBench(t, 64)
	b.measure.Agent, b.measure.Rate = "edge", 1
	b.measure.Accounting = &dataplane.Accounting{List: testbed.Accounts("192.0.2.0/24"), Flows: 64}
	tap, r := testbed.NewTap(b.measure, 0), rand.New(rand.NewPCG(1, 1))
	report := func(at time.Duration, others int) *report.Report {
		for range others {
			tap.See(&synth.Packet{Key: packet.Key{Src: testbed.Nth("100.0.0.0", r.IntN(1<<24)), Dst: testbed.Nth("198.18.0.0", r.IntN(1<<16)), Proto: 17}, Length: 1400})
		}
		for serial := range uint64(3) {
			tap.See(&synth.Packet{Key: packet.Key{Src: testbed.Nth("192.0.2.7", 0), Dst: testbed.Nth("203.0.113.0", int(at/epoch)), Proto: 6, DstPort: 22}, Serial: serial, Length: 46})
		}
		return tap.Seal(midnight.Add(at))
	}
	for at := time.Duration(0); at < 20*epoch; at += epoch {
		b.put(report(at, 2000), midnight.Add(at))
	}
	check := func(sessions int) {
		t.Helper()
		got := ask[query.Top](t, b.Store, "top?top=100&src=192.0.2.7", query.Everything)
		if len(got.Top) != sessions || *got.Unseen != 0 || got.Top[sessions-1].Packets != interval.Exactly(3) {
			t.Errorf("%d of %d sessions are left, with %v packets unseen: %+v", len(got.Top), sessions, *got.Unseen, got.Notes)
		}
		if used := ask[query.Usage](t, b.Store, "usage", query.Everything).Usage; len(used) != 1 || used[0].Out.Packets != interval.Exactly(float64(3*sessions)) {
			t.Errorf("%d sessions have the usage %+v", sessions, used)
		}
	}
	b.after(time.Hour)
	b.thinAll()
	if left := len(b.ledger.folders[0]) + len(b.ledger.folders[topLevel-1]); left > 0 {
		t.Fatalf("%d finer periods are left", left)
	}
	check(20)

	late := report(20*epoch, 0)
	for range 2 { // the second is a repeat
		b.put(late, midnight.Add(20*epoch))
		b.after(time.Hour)
		check(21)
	}
}

// A replay runs far ahead of the background.
func TestUsageIsWholeBeforeItsStepsAreStored(t *testing.T) {
	b := newBench(t, 64)
	b.measure.Agent = "edge"
	b.measure.Accounting = &dataplane.Accounting{List: testbed.Accounts("192.0.2.0/24"), Flows: 64}
	tap := testbed.NewTap(b.measure, 0)
	const steps = stepsAtAnyCost + 10
	for step := range steps {
		at := midnight.Add(time.Duration(step) * usage.Step)
		tap.See(&synth.Packet{Key: packet.Key{Src: testbed.Nth("192.0.2.7", 0), Dst: testbed.Nth("203.0.113.0", 1), Proto: 17}, Serial: uint64(step), Length: 46})
		b.put(tap.Seal(at), at)
	}
	used := ask[query.Usage](t, b.Store, "usage", query.Everything).Usage
	if len(used) != 1 || used[0].Out.Packets != interval.Exactly(steps) {
		t.Errorf("%d packets have the usage %+v", steps, used)
	}
}

// usageOfHosts has each host's traffic of a step, in and out.
func usageOfHosts(hosts int, r *rand.Rand) *usage.Table {
	t := &usage.Table{Taps: []usage.Tap{{Name: "edge", Agent: "edge", List: testbed.Accounts("10.0.0.0/12")}}}
	for d := range t.Hosts {
		for host := range hosts {
			packets := 1 + uint64(r.ExpFloat64()*3e7/float64(host+1))
			row := usage.Row{Host: usage.HostOf(netip.PrefixFrom(testbed.Nth("10.0.0.0", host).IP(), 32))}
			row.Amounts = usage.Exactly(report.Count{Packets: packets, Bytes: packets * (64 + r.Uint64N(1400))})
			t.Hosts[d] = append(t.Hosts[d], row)
		}
	}
	return t
}

func (b *bench) putStep(t *usage.Table, number int) {
	t.Start = midnight.Add(time.Duration(number) * usage.Step).UnixNano()
	t.End = t.Start + int64(usage.Step)
	t.Taps[0].Measured = usage.Times{{From: t.Start, To: t.End}}
	old := testbed.Must(b.usage.get(b.t.Context(), t.Start))
	testbed.Check(b.usage.put(b.t.Context(), t.Start, storedStep{data: t.Encode()}, old))
}

func TestAStepOfManyMessagesIsReplacedWhole(t *testing.T) {
	b, r := newBench(t, 64), rand.New(rand.NewPCG(1, 1))
	for _, hosts := range []int{120_000, 60_000, 10} {
		step := usageOfHosts(hosts, r)
		b.putStep(step, 0)
		last := step.Hosts[report.Out][hosts-1]
		got := ask[query.Usage](t, b.Store, "usage?prefix="+last.Prefix().String(), between(0, time.Hour))
		if len(got.Usage) != 1 || got.Usage[0].Out.Bytes != interval.Exactly(last.Bytes.Value) {
			t.Errorf("the last of %d hosts has %+v, want %v", hosts, got, last.Bytes)
		}
	}
}

var usageHosts = flag.Int("hosts", 10_000, "how many hosts BenchmarkUsage has")

// BenchmarkUsage asks for a month just after a start. Every host has traffic both ways in every step.
func BenchmarkUsage(b *testing.B) {
	const steps = 31 * 288
	s, r := newBench(b, 64), rand.New(rand.NewPCG(1, 1))
	for step := range steps {
		s.putStep(usageOfHosts(*usageHosts, r), step)
	}
	b.Logf("%.1f bytes for each host and step", float64(testbed.Must(s.UsageBytes(b.Context())))/steps/float64(*usageHosts))
	for _, question := range []string{"usage", "usage?group=tap", "usage?prefix=10.0.0.7"} {
		b.Run(question, func(b *testing.B) {
			for b.Loop() {
				b.StopTimer()
				s.restart(debug.FreeOSMemory)
				forgetPeak()
				b.StartTimer()
				if got := ask[query.Usage](b, s.Store, question, between(0, 31*day)); got.Usage[0].RankedSteps != steps {
					b.Errorf("got %+v", got.Usage[0])
				}
			}
			b.ReportMetric(ofProcess("status", "VmHWM")/1000, "peak-MB")
		})
	}
}
