package collector

import (
	"encoding/json"
	"fmt"
	"hash/crc32"
	"net/netip"
	"slices"
	"testing/synctest"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// The size of every packet, and of its frame.
const packetBytes, frameBytes = 486, 500

// flow is steady UDP traffic. Agents that carry the same flow see the same packets.
type flow struct {
	src, dst  string
	perSecond int
}

func (f flow) key() packet.Key {
	return packet.Key{Src: netip.MustParseAddr(f.src).As16(), Dst: netip.MustParseAddr(f.dst).As16(), Proto: udp, SrcPort: 40000, DstPort: 5000}
}

// packetAt is the flow's packet of a moment, in Unix nanoseconds.
func (f flow) packetAt(at int64) synth.Packet {
	return synth.Packet{Key: f.key(), Serial: rng.Mix(uint64(at)), Length: packetBytes, Time: at}
}

// agent measures with a real Meter, and speaks to the bus as an agent does.
type agent struct {
	h     *harness
	name  string
	token string
	meter *dataplane.Meter
	conn  *nats.Conn
	// flows is what it reports at the end of each epoch while it is running. A change counts for the whole epoch.
	flows   []flow
	running bool
	// traffic, unless nil, is reported in the place of flows. The frames are as the tap of that number sees them.
	traffic func(start time.Time) []synth.Packet
	tap     int
	unsent  []*report.Report // while the collector is stopped
}

// newAgent returns one that sends only what the test tells it to.
func (h *harness) newAgent(name string) *agent {
	options := h.measuring
	options.Agent, options.Input, options.SamplerSeed = name, "eth0", uint64(crc32.ChecksumIEEE([]byte(name)))
	a := &agent{h: h, name: name, meter: testbed.Must(dataplane.NewMeter(options))}
	h.agents = append(h.agents, a)
	return a
}

// runAgent returns one that reports as time passes.
func (h *harness) runAgent(name string, flows ...flow) *agent {
	a := h.newAgent(name)
	a.flows, a.running = flows, true
	return a
}

func (h *harness) hasRunningAgents() bool {
	return slices.ContainsFunc(h.agents, func(a *agent) bool { return a.running })
}

func (a *agent) endEpoch(start time.Time) {
	a.h.t.Helper()
	if !a.running {
		return
	}
	if a.traffic != nil {
		a.unsent = append(a.unsent, a.measurePackets(start, a.traffic(start)))
	} else {
		a.unsent = append(a.unsent, a.measure(start, a.flows...))
	}
	if a.h.collector == nil {
		return
	}
	for _, r := range a.unsent {
		a.publish(r)
	}
	a.unsent = nil
}

// measure makes the Report of the epoch that begins at start.
func (a *agent) measure(start time.Time, flows ...flow) *report.Report {
	var packets []synth.Packet
	for _, f := range flows {
		gap := time.Second / time.Duration(f.perSecond)
		for offset := gap / 2; offset < a.h.measuring.Profile.Epoch; offset += gap {
			packets = append(packets, f.packetAt(start.Add(offset).UnixNano()))
		}
	}
	return a.measurePackets(start, packets)
}

func (a *agent) measurePackets(start time.Time, packets []synth.Packet) *report.Report {
	slices.SortStableFunc(packets, func(p, q synth.Packet) int { return int(p.Time - q.Time) })
	for some := range slices.Chunk(packets, packet.MaxBurst) {
		burst := packet.Burst{Times: new([packet.MaxBurst]int64)}
		for i, p := range some {
			frame, length := p.AppendFrame(nil, a.tap, 96)
			if p.Key.DstPort == scannedPort {
				setSYN(frame)
			}
			burst.Add(frame, uint32(length))
			burst.Times[i] = p.Time
		}
		a.meter.Measure(&burst)
	}
	r := a.meter.Seal(start)
	r.ID = rng.Mix(uint64(start.UnixNano()))
	return r
}

func (a *agent) connect() (*nats.Conn, error) {
	return bus.Endpoint{}.Connect("sketchtap agent", nats.InProcessServer(a.h.collector.server), nats.Token(a.token))
}

func (a *agent) disconnect() {
	if a.conn != nil {
		a.conn.Close()
		a.conn = nil
	}
}

// hello returns the collector's answer to an agent with this profile.
func (a *agent) hello(profile report.Profile) (welcome bus.Welcome) {
	if a.conn == nil {
		a.conn = testbed.Must(a.connect())
	}
	request := testbed.Must(json.Marshal(bus.Hello{Agent: a.name, Profile: profile}))
	reply := testbed.Must(a.conn.Request(bus.HelloSubject, request, time.Minute))
	testbed.Check(json.Unmarshal(reply.Data, &welcome))
	return welcome
}

// join says hello on a new connection, and fails the test at a refusal.
func (a *agent) join() jetstream.JetStream {
	a.h.t.Helper()
	if a.conn == nil {
		welcome := a.hello(a.h.measuring.Profile)
		if welcome.Refusal != "" || welcome.Failure != "" {
			a.h.t.Fatalf("%s is told %+v", a.name, welcome)
		}
	}
	return testbed.Must(jetstream.New(a.conn))
}

// send returns once the collector has stored and indexed a parcel, or has refused it.
func (a *agent) send(parcel bus.Parcel) error {
	a.h.t.Helper()
	defer synctest.Wait()
	return parcel.Send(a.h.t.Context(), a.join(), bus.ReportSubject(a.name))
}

// publish sends a live Report.
func (a *agent) publish(r *report.Report) {
	a.h.t.Helper()
	tap := &r.Taps[0] // the Meter took it for a recording, since its frames came with times
	tap.First, tap.Last, tap.Since, tap.Until = 0, 0, r.Start.UnixMicro(), r.End.UnixMicro()
	err := a.send(testbed.Must(bus.Pack(r)))
	if err != nil {
		a.h.t.Fatal(err)
	}
}

// replay sends a Report as that of a capture.
func (a *agent) replay(r *report.Report) {
	a.h.t.Helper()
	parcel := testbed.Must(bus.Pack(r))
	parcel.Label.Replay = true
	err := a.send(parcel)
	if err != nil {
		a.h.t.Fatal(err)
	}
}

// finding is what the agent's own detector would say of an attack that begins now.
func (a *agent) finding(victim string) detect.Finding {
	now := time.Now().UTC()
	id := fmt.Sprintf("%08x%08x", crc32.ChecksumIEEE([]byte(a.name+victim)), now.Unix())
	return detect.Finding{Noticed: now, Event: detect.Event{
		ID: id, State: detect.Started, Victim: victim, Direction: detect.Inbound, Kind: "UDP flood", Rule: "protect",
		Start: now, Peak: now, Last: now, Taps: []string{a.name}, FoundBy: []string{a.name},
	}}
}

// tell stores a finding, as an agent's Outbox does.
func (a *agent) tell(f detect.Finding) {
	a.h.t.Helper()
	a.join()
	outbox := bus.StartOutbox(func() *nats.Conn { return a.conn }, a.h.collector.log)
	outbox.Put(f.ID, f.Marshal())
	outbox.Close()
}
