package faults_test

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/aroma"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// fullReport has another flow in every slot of each sample, which is what takes most memory.
func fullReport(profile report.Profile, seed uint64) *report.Report {
	const perSlot, length = 64, 500
	r, random := report.New(profile), rand.New(rand.NewPCG(seed, 1))
	frames := uint64(perSlot * profile.Slots)
	r.Taps = []report.Tap{{Counters: report.Counters{Frames: frames, Bytes: length * frames, IPBytes: length * frames}}}
	draw := func(slot int) (hash uint64, key packet.Key) {
		key = packet.Key{Src: packet.Addr{10: 0xFF, 11: 0xFF}, Dst: packet.Addr{10: 0xFF, 11: 0xFF}, Proto: 17, DstPort: 53}
		binary.BigEndian.PutUint32(key.Src[12:], random.Uint32())
		binary.BigEndian.PutUint32(key.Dst[12:], random.Uint32())
		return uint64(random.ExpFloat64()/perSlot*(1<<32))<<32 | uint64(slot), key
	}
	for slot := range profile.Slots {
		hash, key := draw(slot)
		sampled, _ := r.Packets.Offer(hash)
		*sampled = report.Packet{Key: key, Copies: 1, Length: length}
		r.SetPacketSightings(hash, report.Sighting{Frames: 1, Length: length})
		hash, key = draw(slot)
		flow, _ := r.Flows.Offer(hash)
		*flow = report.Flow{Key: key, Packets: 1, Bytes: length, Sightings: 1}
		r.SetFlowSightings(hash, report.FlowSighting{Packets: 1, Bytes: length})
		hash, key = draw(slot)
		pair, _ := r.Pairs.Offer(hash)
		*pair = report.Pair{Src: key.Src, Dst: key.Dst}
	}
	return r
}

// Three taps in a row send full samples of the most slots that are allowed. Eight queries run while the collector reconciles them.
func BenchmarkMostSlots(b *testing.B) {
	const taps, epochs, statedMB = 3, 2, 3000 // docs/faults.md
	profile := report.DefaultProfile()
	profile.Slots = aroma.MaxSlots
	c := rig.StartCollector(b, b.TempDir())
	first := time.Now().Truncate(time.Minute).Add(-time.Minute)
	for epoch := range epochs {
		r := fullReport(profile, uint64(epoch))
		r.Start = first.Add(time.Duration(epoch) * profile.Epoch)
		r.End = r.Start.Add(profile.Epoch)
		for tap := range taps {
			r.Taps[0].Agent = simulatedName(tap)
			client := bus.NewClient(bus.Endpoint{Address: c.Bus}, bus.Hello{Agent: simulatedName(tap), Profile: profile})
			testbed.Check(client.Send(b.Context(), testbed.Must(bus.Pack(r))))
			client.Close()
		}
	}
	var queries sync.WaitGroup
	for _, question := range []string{
		"summary?", "top?top=100000", "top?top=100000&group=src", "spreaders?top=100000", "entropy?filter=udp", "paths?",
		"sizes?agent=" + simulatedName(0), "summary?agent=" + simulatedName(1),
	} {
		queries.Go(func() {
			status, body := rig.Fetch(b, http.DefaultClient, c.URL+"/api/v1/"+question+"&from="+first.UTC().Format(time.RFC3339))
			if status != http.StatusOK {
				b.Errorf("%s has status %d: %s", question, status, body)
			}
			b.Logf("%s: %d kB", question, len(body)/1000)
		})
	}
	queries.Wait()
	status := testbed.Must(os.ReadFile(fmt.Sprintf("/proc/%d/status", c.Pid())))
	peak := testbed.Must(strconv.ParseFloat(string(regexp.MustCompile(`VmHWM:\s+(\d+) kB`).FindSubmatch(status)[1]), 64)) / 1000
	if peak > statedMB {
		b.Errorf("the collector took %.0f MB, above the %d that are stated", peak, statedMB)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(peak, "peak-MB")
	b.ReportMetric(c.CPUNanos()/1e9, "cpu-s")
}
