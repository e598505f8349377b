package estimate_test

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/estimate/sum"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// This is a second generator beside internal/lab/synth, with what that leaves out: mixed lengths,
// packets that share an identity, and taps that alter what they see.

const (
	tcp, udp = 6, 17
	epoch    = 10 * time.Second
)

var origin = time.Date(2026, time.January, 1, 0, 0, 0, 0, time.UTC)

// sent is one packet, or for segments above 1 a train of full ones that an offload could merge.
type sent struct {
	key      packet.Key
	flow     uint64
	at       time.Duration
	serial   uint32 // 0 where the flow's packets share an identity
	beyond   uint32 // differs behind the identity
	payload  int
	segments int
}

func isIPv6(key *packet.Key) bool { return !key.Src.IP().Is4() }

func headerLength(key *packet.Key) int {
	length := 14 + 20 + 8
	if isIPv6(key) {
		length += 20
	}
	if key.Proto == tcp {
		length += 24
	}
	return length
}

func (p *sent) flags() byte {
	if p.key.Dst == victim {
		return 0x02
	}
	return 0x10
}

func (p *sent) dscp() byte {
	if p.flow%5 == 0 && !isIPv6(&p.key) {
		return 46
	}
	return 0
}

// frame is as much of a packet as 128 bytes hold. A fragment's offset is in bytes.
func (p *sent) frame(b *[128]byte, hop byte, offset int, more bool) (wire int) {
	clear(b[:])
	b[5], b[11], wire = hop+1, hop+2, headerLength(&p.key)+p.payload
	if offset > 0 {
		wire -= 8
	}
	body := b[34:]
	if isIPv6(&p.key) {
		b[12], b[13], b[14], b[20], b[21], body = 0x86, 0xDD, 0x60, p.key.Proto, 64-hop, b[54:]
		binary.BigEndian.PutUint16(b[18:], uint16(wire-54))
		copy(b[22:], p.key.Src[:])
		copy(b[38:], p.key.Dst[:])
	} else {
		b[12], b[14], b[15], b[22], b[23] = 8, 0x45, p.dscp()<<2, 64-hop, p.key.Proto
		binary.BigEndian.PutUint32(b[16:], uint32(wire-14)<<16|p.serial&0xFFFF)
		if binary.BigEndian.PutUint16(b[20:], uint16(offset/8)); more {
			b[20] |= 0x20
		}
		copy(b[26:], p.key.Src[12:])
		copy(b[30:], p.key.Dst[12:])
	}
	binary.BigEndian.PutUint32(body, uint32(p.key.SrcPort)<<16|uint32(p.key.DstPort))
	if p.key.Proto == tcp {
		binary.BigEndian.PutUint64(body[4:], uint64(p.serial)*0x9E3779B97F4A7C15)
		body[12], body[13], body = 8<<4, p.flags(), body[24:]
	}
	if p.payload > 0 {
		binary.BigEndian.PutUint64(body[8:], uint64(p.serial)*0xBF58476D1CE4E5B9+p.flow|1)
		binary.BigEndian.PutUint32(body[32:], p.beyond)
	}
	return wire
}

// maker makes traffic over some time.
type maker struct {
	*rand.Rand
	span    time.Duration
	packets []sent
	serial  uint32
}

func (m *maker) host(network byte, hosts float64, ipv6 bool) packet.Addr {
	n := uint32(math.Pow(hosts, m.Float64())) * 2654435761 // a few hosts are popular
	if ipv6 {
		return packet.Addr{0x20, 0x01, 0x0d, 0xb8, network, byte(n >> 30), 0, byte(n >> 24), 14: byte(n >> 16), 15: byte(n >> 8)}
	}
	return packet.Addr{10: 0xFF, 11: 0xFF, 12: network, 13: byte(n >> 30), 14: byte(n >> 24), 15: byte(n >> 16)}
}

func (m *maker) key(proto uint8, port uint16, ipv6 bool) packet.Key {
	return packet.Key{Src: m.host(10, 3000, ipv6), Dst: m.host(100, 500, ipv6), Proto: proto, SrcPort: uint16(10000 + m.IntN(50000)), DstPort: port}
}

// flow spreads a flow over part of the time, and returns how many packets it took.
func (m *maker) flow(key packet.Key, size int, share float64, fill func(*sent)) (packets int) {
	id, length := m.Uint64(), time.Duration(share*float64(m.span))
	start := time.Duration(m.Int64N(int64(m.span-length) + 1))
	var p sent // outside the loop, so that it is allocated once
	for packets < size {
		p = sent{key: key, flow: id, at: start + length*time.Duration(packets)/time.Duration(size), segments: 1, serial: m.serial + 1}
		fill(&p)
		m.packets, m.serial, packets = append(m.packets, p), m.serial+uint32(p.segments), packets+p.segments
	}
	return packets
}

// trafficKinds each add one flow of at most so many packets.
var trafficKinds = map[string]func(m *maker, most int) int{
	"heavy tails": func(m *maker, most int) int {
		size, full := min(int(1/math.Pow(1-m.Float64(), 1/0.9)), most/4+1), m.Float64()
		key := m.key(tcp, []uint16{443, 443, 80, 22}[m.IntN(4)], m.IntN(4) == 0)
		return m.flow(key, size, 0.3*m.Float64(), func(p *sent) {
			if m.Float64() < full {
				p.payload = 1514 - headerLength(&key)
			}
		})
	},
	"short flows": func(m *maker, _ int) int {
		key := m.key(tcp, []uint16{443, 443, 80, 22}[m.IntN(4)], false)
		return m.flow(key, 1+int(5*m.ExpFloat64()), 0.01, func(p *sent) { p.payload = m.IntN(2) * m.IntN(1400) })
	},
	"steady flows": func(m *maker, _ int) int { // the port is its packets in each of two epochs
		size := []int{20, 45, 65, 80, 100, 130}[m.IntN(6)]
		return m.flow(m.key(tcp, uint16(size), false), 2*size, 1, func(p *sent) { p.payload = 1000 })
	},
	"bulk": func(m *maker, most int) int {
		key := m.key(tcp, 873, m.IntN(3) == 0)
		return m.flow(key, 1+m.IntN(most/3+1), 0.5, func(p *sent) { p.payload, p.segments = 1514-headerLength(&key), 1+m.IntN(12) })
	},
	"calls": func(m *maker, most int) int {
		key, size := m.key(udp, 5060, m.IntN(4) == 0), 1+m.IntN(most/100+1)
		back := packet.Key{Src: key.Dst, Dst: key.Src, SrcPort: key.DstPort, DstPort: key.SrcPort, Proto: udp}
		return m.flow(key, size, 1, func(p *sent) { p.payload = 160 }) + m.flow(back, size, 0.99, func(p *sent) { p.payload = 160 })
	},
	"equal flows": func(m *maker, _ int) int {
		return m.flow(m.key(udp, 5004, false), 120, 1, func(p *sent) { p.payload = 1400 })
	},
	"swarm": func(m *maker, _ int) int {
		key := packet.Key{Src: packet.Addr{10: 0xFF, 11: 0xFF}, Dst: victim, Proto: tcp, SrcPort: uint16(m.Uint32() | 1024), DstPort: 8080}
		binary.BigEndian.PutUint32(key.Src[12:], 240<<24|m.Uint32()>>8)
		return m.flow(key, 1, 0, func(*sent) {})
	},
	"hellos": func(m *maker, _ int) int {
		return m.flow(m.key(udp, 3784, true), 300, 1, func(p *sent) { p.serial, p.payload = 0, 24 })
	},
	"QUIC": func(m *maker, _ int) int {
		return m.flow(m.key(udp, 443, true), 20+m.IntN(600), 0.2, func(p *sent) {
			if p.serial, p.beyond, p.payload = 0, p.serial, 1200; m.IntN(5) == 0 {
				p.payload = 40 + m.IntN(30)
			}
		})
	},
	"flood": func(m *maker, most int) int {
		return m.flow(m.key(udp, 53, false), most, 0.05, func(p *sent) { p.serial, p.payload = 0, 440 })
	},
}

var victim = packet.Addr{10: 0xFF, 11: 0xFF, 12: 192, 13: 0, 14: 2, 15: 80}

// sight is how a tap sees the packets that pass it.
type sight struct {
	passes    func(p *sent) bool // all, if nil
	hop       byte
	hopOf     func(p *sent) byte // in place of hop
	rounds    func(p *sent) byte // that it goes in a loop of two routers
	snap      int
	offloads  bool
	fragments bool
	mirror    func(p *sent) (copied, routed bool)
	late      time.Duration
	wait      func(p *sent) time.Duration // in queues, on the way here
	rewrite   func(p *sent)
}

func byFlow(ways, way uint64) func(*sent) bool {
	return func(p *sent) bool { return p.flow%ways == way }
}

func byPacket(way uint64) func(*sent) bool {
	return func(p *sent) bool { return (uint64(p.at)+p.flow)*0x9E3779B97F4A7C15>>63 == way }
}

var layouts = map[string][]sight{
	"one tap":        {{}},
	"three in a row": {{}, {hop: 1}, {hop: 2}},
	"ECMP by flow":   {{passes: byFlow(3, 0)}, {hop: 1, passes: byFlow(2, 0)}, {hop: 1, passes: byFlow(2, 1)}},
	"ECMP by packet": {{passes: byPacket(0)}, {passes: byPacket(1)}},
	"a route change": {{passes: func(p *sent) bool { return p.at < 7*time.Second }}, {hop: 2, passes: func(p *sent) bool { return p.at >= 7*time.Second }}},
	"a two-way SPAN": {{mirror: func(*sent) (bool, bool) { return true, false }}},
	"-i any":         {{mirror: func(p *sent) (bool, bool) { return p.flow%4 != 0, true }}, {hop: 2, passes: byFlow(2, 0)}},
	"short captures": {{snap: 64}, {hop: 1, snap: 96}, {hop: 2, passes: byFlow(2, 0)}},
	"offloads":       {{offloads: true}, {hop: 1, passes: func(p *sent) bool { return p.flow%4 != 0 }}},
	"a smaller MTU":  {{}, {hop: 1, fragments: true}},
	"a firewall":     {{}, {hop: 1, rewrite: func(p *sent) { p.serial *= 3 }}},
}

// world is one kind of network with one kind of traffic.
type world struct {
	traffic  map[string]int // packets of each kind
	layout   string
	sights   []sight        // those of the layout, if nil
	more     func(m *maker) // adds traffic of no kind
	epochs   int
	options  dataplane.Options
	meters   []*dataplane.Meter
	lastSent int // so that the next run has room from the start
}

func (w *world) String() string {
	return fmt.Sprintf("%s, %v, %d epochs, %s at 1 in %d, %d slots", w.layout, w.traffic, w.epochs, w.options.Sampler, w.options.Rate, w.options.Profile.Slots)
}

func newWorld(layout string, rate, slots int, traffic map[string]int) *world {
	options := dataplane.DefaultOptions()
	options.Rate, options.Profile.Slots = rate, slots
	return &world{traffic: traffic, layout: layout, epochs: 2, options: options}
}

type amount struct{ packets, bytes float64 }

type truth map[packet.Key]amount

// outcome is what was sent and what was reported, by epoch.
type outcome struct {
	sent    []sent
	reports [][]*report.Report // by tap
	tables  map[int]*record.Tables
}

func (w *world) run(seed uint64) outcome {
	m := &maker{Rand: rand.New(rand.NewPCG(seed, 14)), span: time.Duration(w.epochs) * epoch}
	m.serial, m.packets = m.Uint32()>>1, make([]sent, 0, w.lastSent+w.lastSent/4)
	for _, name := range sortedKeys(w.traffic) {
		for packets := 0; packets < w.traffic[name]; {
			packets += trafficKinds[name](m, w.traffic[name])
		}
	}
	if w.more != nil {
		w.more(m)
	}
	m.packets = inOrderOfTime(m.packets, m.span)
	w.lastSent = len(m.packets)
	o, sights := outcome{sent: m.packets, tables: map[int]*record.Tables{}}, w.sights
	if sights == nil {
		sights = layouts[w.layout]
	}
	for i, s := range sights {
		if i == len(w.meters) {
			options := w.options
			options.Agent, options.SamplerSeed = fmt.Sprint("tap", i+1), seed+uint64(i)
			w.meters = append(w.meters, testbed.Must(dataplane.NewMeter(options)))
		}
		o.reports = append(o.reports, s.measure(w.meters[i], m.packets, w.epochs))
	}
	return o
}

// inOrderOfTime is a bucket sort. Comparing all packets would take a tenth of these tests' time.
func inOrderOfTime(packets []sent, span time.Duration) []sent {
	width := span/time.Duration(len(packets)+1) + 1
	bucketOf := func(p *sent) int { return max(0, min(int(p.at/width), len(packets))) }
	next := make([]int, len(packets)+2)
	for i := range packets {
		next[bucketOf(&packets[i])+1]++
	}
	for i := 1; i < len(next); i++ {
		next[i] += next[i-1]
	}
	sorted := make([]sent, len(packets))
	for i := range packets {
		bucket := bucketOf(&packets[i])
		sorted[next[bucket]] = packets[i]
		next[bucket]++
	}
	start := 0
	for _, end := range next {
		slices.SortFunc(sorted[start:end], func(a, b sent) int { return cmp.Or(cmp.Compare(a.at, b.at), cmp.Compare(a.flow, b.flow)) })
		start = end
	}
	return sorted
}

func (s sight) measure(meter *dataplane.Meter, packets []sent, epochs int) (reports []*report.Report) {
	var frames [packet.MaxBurst][128]byte
	burst := packet.Burst{Times: new([packet.MaxBurst]int64)}
	flush := func() { meter.Measure(&burst); burst.Count = 0 }
	sealUpTo := func(epochs int) {
		for len(reports) < epochs {
			flush()
			reports = append(reports, meter.Seal(origin.Add(time.Duration(len(reports))*epoch)))
		}
	}
	see := func(p *sent, hop byte, offset int, more bool) {
		b := &frames[burst.Count]
		wire := p.frame(b, hop, offset, more)
		if burst.Times[burst.Count] = origin.Add(p.at + s.late + time.Duration(hop)*20*time.Microsecond).UnixNano(); s.wait != nil {
			burst.Times[burst.Count] += int64(s.wait(p))
		}
		if burst.Add(b[:min(wire, cmp.Or(s.snap, len(b)))], uint32(wire)); burst.Count == packet.MaxBurst {
			flush()
		}
	}
	var p, one, rest sent // outside the loop, so that they are allocated once
	for _, p = range packets {
		if sealUpTo(int((p.at + s.late) / epoch)); s.passes != nil && !s.passes(&p) {
			continue
		}
		if s.hopOf != nil {
			s.hop = s.hopOf(&p)
		}
		if s.offloads {
			p.payload, p.segments = p.payload*p.segments, 1
		}
		for range p.segments {
			const room = 1200
			one = p
			if p.serial += min(p.serial, 1); s.rewrite != nil {
				s.rewrite(&one)
			}
			if s.fragments && p.key.Proto == udp && !isIPv6(&p.key) && p.payload > room {
				rest = one
				one.payload, rest.payload = room, p.payload-room
				see(&one, s.hop, 0, true)
				see(&rest, s.hop, room+8, false)
				continue
			}
			for round := byte(1); s.rounds != nil && round <= s.rounds(&p); round++ {
				see(&one, 2*round-2, 0, false)
			}
			if see(&one, s.hop, 0, false); s.mirror != nil {
				copied, routed := s.mirror(&p)
				if copied && routed {
					see(&one, s.hop+1, 0, false)
				} else if copied {
					see(&one, s.hop, 0, false)
				}
			}
		}
	}
	sealUpTo(max(epochs, len(reports)+1))
	return reports
}

// view merges the epochs from first up to end, as a collector does.
func (o outcome) view(first, end int) *reconcile.View {
	all := report.New(o.reports[0][0].Profile)
	for _, tap := range o.reports {
		own := report.New(all.Profile)
		for _, r := range tap[first:end] {
			if r != nil { // it never arrived
				testbed.Check(own.Append(r))
			}
		}
		testbed.Check(all.Overlay(own))
	}
	return testbed.Must(reconcile.NewView(all).Using(""))
}

func (o outcome) truth(first, end int) truth {
	t := truth{}
	for _, p := range o.sent {
		if at := int(p.at / epoch); at >= first && at < end {
			t.add(p.key, amount{float64(p.segments), float64(p.segments * (headerLength(&p.key) + p.payload))})
		}
	}
	return t
}

func (t truth) add(key packet.Key, a amount) {
	t[key] = amount{t[key].packets + a.packets, t[key].bytes + a.bytes}
}

func (t truth) grouped(narrow func(packet.Key) packet.Key) truth {
	groups := truth{}
	for key, a := range t {
		groups.add(narrow(key), a)
	}
	return groups
}

func (t truth) total() amount {
	return t.grouped(func(packet.Key) packet.Key { return packet.Key{} })[packet.Key{}]
}

func selection(group, by string, rows int) traffic.Selection {
	return traffic.Selection{Top: rows, By: by, Group: group, Side: "src", Threshold: 0.02, Bins: "log2"}
}

func holds(e interval.Estimate, value float64) bool { return e.Low <= value && value <= e.High }

// traffic reconciles the epochs from first up to end one by one, as a collector does.
func (o outcome) traffic(first, end int) *sum.Traffic {
	var tables [2][]*record.Table
	for at := first; at < end; at++ {
		if o.tables[at] == nil {
			epoch := reconcile.NewEpoch(o.reports[0][0].Profile, len(o.reports))
			for _, tap := range o.reports {
				if tap[at] != nil {
					testbed.Check(epoch.Add(tap[at]))
				}
			}
			o.tables[at] = new(epoch.Tables())
		}
		for kind, table := range o.tables[at] {
			tables[kind] = append(tables[kind], table)
		}
	}
	view := sync.OnceValue(func() *reconcile.View { return o.view(first, end) })
	return &sum.Traffic{
		OneTap: len(o.reports) == 1, Holds: func(key packet.Key) bool { return view().Holds(key) },
		Records: func(want record.Want) (*record.Set, error) {
			return record.SetOf(packet.FiveTuple, tables[want.Kind]...), nil
		},
	}
}

// ofMerge answers from one merge of all epochs, as for history that an earlier release rolled up.
func ofMerge(v *reconcile.View) *sum.Traffic {
	return &sum.Traffic{Holds: v.Holds, Records: func(want record.Want) (*record.Set, error) { return record.SetOf(v.Key, v.Table(want.Kind)), nil }}
}

func totalOf(t *sum.Traffic) sum.Total { return testbed.Must(t.Total(selection("", "packets", 0))) }
