package faults_test

import (
	"context"
	"encoding/binary"
	"flag"
	"fmt"
	"hash/crc32"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/klauspost/compress/zstd"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/base/wire"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

var (
	loadAgents = flag.Int("agents", 0, "simulated agents in BenchmarkLoad")
	loadSlots  = flag.Int("slots", report.DefaultProfile().Slots, "their --slots")
	runFor     = flag.Duration("for", 0, "how long BenchmarkLoad or BenchmarkSoak runs")
)

// stencil makes a real Report into any agent's, for any epoch, without compressing it again. That
// would take as much of the machine as the collector needs. The name and the times come last, in a
// second zstd frame, where they override the first ones.
type stencil struct {
	label  bus.Label
	packed []byte
	length int
}

var packer = testbed.Must(zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderCRC(false), zstd.WithAllLitEntropyCompression(true)))

const startField, endField, tapField, agentField = 2, 3, 5, 1

func simulatedName(agent int) string { return fmt.Sprintf("agent%05d", agent) }

func bodyOf(r *report.Report) []byte {
	decoder := testbed.Must(zstd.NewReader(nil))
	defer decoder.Close()
	return testbed.Must(decoder.DecodeAll(testbed.Must(r.Marshal())[16:], nil))
}

func newStencil(r *report.Report) stencil {
	label, tap := testbed.Must(bus.Pack(r)).Label, wire.Read(bodyOf(r)).Bytes(tapField)
	r.Taps = nil
	const nameField = 2 + len("agent00000")
	body := append(protowire.AppendVarint(protowire.AppendTag(bodyOf(r), tapField, protowire.BytesType), uint64(len(tap)+nameField)), tap...)
	return stencil{label, packer.EncodeAll(body, nil), len(body)}
}

func (s stencil) parcel(agent int, start time.Time) bus.Parcel {
	var tail wire.Writer
	tail.Bytes(agentField, []byte(simulatedName(agent)))
	tail.Uint(startField, uint64(start.UnixNano()))
	tail.Uint(endField, uint64(start.Add(s.label.Length).UnixNano()))
	s.label.Agent, s.label.Start = simulatedName(agent), start.UnixNano()
	return bus.Parcel{Label: s.label, Data: envelope(s.length+len(tail.Data), s.packed, packer.EncodeAll(tail.Data, nil))}
}

// envelope is as docs/formats.md describes it.
func envelope(length int, frames ...[]byte) []byte {
	head := binary.BigEndian.AppendUint32([]byte("SKTP\x00\x00\x00\x01"), uint32(length))
	data, table := slices.Concat(append([][]byte{head, {0, 0, 0, 0}}, frames...)...), crc32.MakeTable(crc32.Castagnoli)
	binary.BigEndian.PutUint32(data[12:], crc32.Update(crc32.Checksum(head, table), table, data[16:]))
	return data
}

// Agents with full samples, each on its own connection, all end their epochs at the same moment.
// The collector keeps up if delivery stays below an epoch, and the backlog does not grow.
func BenchmarkLoad(b *testing.B) {
	if *loadAgents == 0 {
		b.Skip("see make load")
	}
	options := dataplane.DefaultOptions()
	options.Profile.Slots, options.Rate = *loadSlots, 100
	traffic, epoch := rig.Packets(2_000_000), options.Profile.Epoch
	traffic.Taps = 10
	var stencils []stencil
	for _, r := range testbed.Reports(traffic, options) {
		stencils = append(stencils, newStencil(r))
	}
	c := rig.StartCollector(b, b.TempDir(), "--retain-epochs", "2m")
	first, epochs := options.Profile.EpochStart(time.Now().Add(3*time.Second)), int(*runFor/epoch)+1
	ctx, cancel := context.WithDeadline(b.Context(), first.Add(*runFor+2*time.Minute))
	defer cancel()

	var agents sync.WaitGroup
	delays, frames := make([]time.Duration, *loadAgents*epochs), uint64(0)
	for agent := range *loadAgents {
		s := stencils[agent%len(stencils)]
		frames += s.label.Frames * uint64(epochs)
		agents.Go(func() {
			client := bus.NewClient(bus.Endpoint{Address: c.Bus}, bus.Hello{Agent: simulatedName(agent), Profile: options.Profile})
			defer client.Close()
			_ = client.Ready(ctx) // Send tries again
			for i := range epochs {
				end := first.Add(time.Duration(i+1) * epoch)
				time.Sleep(time.Until(end))
				parcel := s.parcel(agent, end.Add(-epoch))
				time.Sleep(client.UntilTurn(parcel.Label))
				for client.Send(ctx, parcel) != nil && ctx.Err() == nil {
					time.Sleep(250 * time.Millisecond)
				}
				delays[agent*epochs+i] = time.Since(end)
			}
		})
	}

	var backlogs, answers []float64
	var memory float64
	for end := first.Add(time.Duration(epochs) * epoch); time.Now().Before(end); time.Sleep(5 * time.Second) {
		_, page := rig.Fetch(b, http.DefaultClient, c.URL+"/metrics")
		backlogs, memory = append(backlogs, rig.MetricIn(page, `store_backlog_seconds{store="agents"}`)), max(memory, rig.MetricIn(page, "process_resident_memory_bytes"))
		if asked := time.Now(); rig.MetricIn(page, `store_rollups_total{store="agents"}`) > 0 && len(backlogs)%4 == 0 {
			rig.Ask[query.Top](b, "query", "top", "--url", c.URL, "--last", "1h")
			answers = append(answers, time.Since(asked).Seconds())
		}
	}
	agents.Wait()
	busy := c.Metric("process_cpu_seconds_total") / time.Since(first.Add(epoch)).Seconds()
	var stored uint64
	for _, tap := range rig.Ask[query.Agents](b, "query", "agents", "--url", c.URL).Agents {
		stored += tap.Frames
	}
	if damaged := c.Metric(`store_reports_total{outcome="damaged",store="agents"}`); stored != frames || damaged != 0 {
		b.Errorf("the store has %d frames of %d, and %v damaged Reports", stored, frames, damaged)
	}
	b.Logf("backlog every 5 s: %.0f\n%.2000s", backlogs, c.Log.String())
	slices.Sort(delays)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(len(stencils[0].packed))/1000, "report-kB")
	b.ReportMetric(delays[len(delays)*99/100].Seconds(), "p99-delivery-s")
	b.ReportMetric(slices.Max(backlogs), "backlog-s")
	b.ReportMetric(slices.Max(append(answers, 0)), "slowest-top-s")
	b.ReportMetric(busy, "cores")
	b.ReportMetric(memory/1e6, "peak-MB")
}
