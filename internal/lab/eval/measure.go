package eval

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// tap is an agent's packet path, fed with frames that have the trace's keys.
type tap struct {
	meter  *dataplane.Meter
	burst  packet.Burst
	frames [packet.MaxBurst][frameLength]byte
}

// A frame is Ethernet, IPv6 and 32 bytes. IPv4 addresses in their mapped form give the same key.
const (
	ipAt        = 14
	payloadAt   = ipAt + 40
	frameLength = payloadAt + 32
)

func newTap(options dataplane.Options) (t *tap, err error) {
	t = &tap{}
	for i := range t.frames {
		copy(t.frames[i][ipAt-2:], []byte{0x86, 0xDD, 0x60, 0, 0, 0, 0, frameLength - payloadAt})
		t.burst.Add(t.frames[i][:], frameLength)
	}
	t.burst.Count = 0
	t.meter, err = dataplane.NewMeter(options)
	return t, err
}

// see puts the packet's number where every protocol's identity takes it in.
func (t *tap) see(key *packet.Key, number int) {
	frame := &t.frames[t.burst.Count]
	frame[ipAt+6] = key.Proto
	*(*packet.Addr)(frame[ipAt+8:]), *(*packet.Addr)(frame[ipAt+24:]) = key.Src, key.Dst
	binary.BigEndian.PutUint32(frame[payloadAt:], uint32(key.SrcPort)<<16|uint32(key.DstPort))
	binary.BigEndian.PutUint32(frame[payloadAt+8:], uint32(number))
	binary.BigEndian.PutUint32(frame[payloadAt+16:], uint32(number))
	if t.burst.Count++; t.burst.Count == packet.MaxBurst {
		t.flush()
	}
}

func (t *tap) flush() {
	t.meter.Measure(&t.burst)
	t.burst.Count = 0
}

// topology has some switches, and routes a flow by its hash.
type topology struct {
	switches int
	route    func(hash uint64, path []uint8) []uint8 // appends the switches
}

var oneTap = topology{1, func(_ uint64, path []uint8) []uint8 { return append(path, 0) }}

// routes has each flow's path.
func (t *trace) routes(network topology) [][]uint8 {
	paths, all := make([][]uint8, len(t.hashes)), []uint8(nil)
	for flow, hash := range t.hashes {
		before := len(all)
		all = network.route(hash, all)
		paths[flow] = all[before:]
	}
	return paths
}

// measure runs an agent with default options at every switch, and merges their Reports.
func (t *trace) measure(network topology, slots int, seed uint64) (answers, error) {
	options, taps := dataplane.DefaultOptions(), make([]*tap, network.switches)
	options.Profile.Slots, options.Profile.Seed = slots, seed
	for i := range taps {
		var err error
		options.Agent, options.SamplerSeed = fmt.Sprint(i), seed+uint64(i)
		if taps[i], err = newTap(options); err != nil {
			return answers{}, err
		}
	}
	paths := t.routes(network)
	for number, flow := range t.packets {
		for _, hop := range paths[flow] {
			taps[hop].see(&t.keys[flow], number)
		}
	}
	all := report.New(options.Profile)
	for _, tap := range taps {
		tap.flush()
		if err := all.Overlay(tap.meter.Seal(time.Unix(0, 0))); err != nil {
			return answers{}, err
		}
	}
	return answers{trace: t, view: reconcile.NewView(all)}, nil
}

// answers is a query.Backend with one view, so that the figures are those that an operator gets.
type answers struct {
	trace *trace
	view  *reconcile.View
	// records, unless nil, take the place of the view's.
	records *record.Set
}

func (a answers) View(context.Context, query.Scope) (*reconcile.View, error) { return a.view, nil }
func (answers) Taps(context.Context, query.Scope) ([]query.TapState, error)  { return nil, nil }

func (answers) EachTap(context.Context, query.Scope, []report.TapID, func(*report.Report)) error {
	return errors.ErrUnsupported
}

// ask lifts the limit on rows.
func ask[A query.Answer](a answers, name, source string) (A, error) {
	kind, _ := query.Lookup(name)
	request, parseErr := kind.Parse(nil, time.Time{})
	request.Top, request.Source, request.Bins = math.MaxInt32, source, "exact"
	answer, err := kind.Run(context.Background(), query.Backends{Agents: a}, request)
	typed, _ := answer.(A)
	return typed, errors.Join(parseErr, err)
}

// flowSizes are zero for flows that no sample has.
func (a answers) flowSizes(source string) ([]float64, error) {
	top, err := ask[query.Top](a, "top", source)
	estimates := make([]float64, len(a.trace.sizes))
	for _, flow := range top.Top {
		if number, known := a.trace.numbers[flow.Key()]; known {
			estimates[number] = flow.Packets.Value
		}
	}
	return estimates, err
}

func (a answers) sizeDistribution() (histogram, error) {
	sizes, err := ask[query.Sizes](a, "sizes", "")
	h := histogram{}
	for _, bin := range sizes.Sizes {
		h[bin.From] = bin.Flows.Value
	}
	return h, err
}

// sources are the true numbers of destinations.
type sources struct {
	numbers map[packet.Addr]int
	peers   []float64
}

func (t *trace) sources() sources {
	s, seen := sources{numbers: map[packet.Addr]int{}}, map[report.Pair]bool{}
	for _, key := range t.keys {
		if _, known := s.numbers[key.Src]; !known {
			s.numbers[key.Src], s.peers = len(s.peers), append(s.peers, 0)
		}
		if pair := (report.Pair{Src: key.Src, Dst: key.Dst}); !seen[pair] {
			seen[pair] = true
			s.peers[s.numbers[key.Src]]++
		}
	}
	return s
}

func (a answers) peers(truth sources) ([]float64, error) {
	hosts, err := ask[query.Hosts](a, "spreaders", "")
	estimates := make([]float64, len(truth.peers))
	for _, host := range hosts.Hosts {
		if addr, err := netip.ParseAddr(host.Addr); err == nil {
			estimates[truth.numbers[addr.As16()]] = host.Peers.Value
		}
	}
	return estimates, err
}

func (a answers) Records(_ context.Context, _ query.Scope, want record.Want) (*record.Set, error) {
	if a.records != nil {
		return a.records, nil
	}
	return record.SetOf(a.view.Key, a.view.Table(want.Kind)), nil
}
