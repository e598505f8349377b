package dataplane

import (
	"github.com/sketchtap/sketchtap/internal/base/hugemem"
	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/internal/base/simd"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// A counter has all that a packet needs of its host in one word, so that those of a /16 fit the second-level cache.
// From the lowest bit it has bytes, packets, whether some of those have been carried out, and the host's level.
type counter uint64

const (
	bytesBits, packetsBits = 36, 21

	onePacket  counter = 1 << bytesBits
	carried    counter = onePacket << packetsBits
	levelShift         = bytesBits + packetsBits + 1
	// nearlyFull has the top bit of each of the two counts.
	nearlyFull = onePacket>>1 | carried>>1
)

func (c counter) count() report.Count {
	return report.Count{Packets: uint64(c % carried / onePacket), Bytes: uint64(c % onePacket)}
}

func (c counter) level() uint8 { return uint8(c >> levelShift) }

// keeps is 1 if the host keeps flows of this rank, and otherwise 0.
func (c counter) keeps(rank uint32) uint64 { return (uint64(rank) - 1<<32>>(c>>levelShift)) >> 63 }

// rankOf is the same at every tap, and unrelated to the flow's rank in the AROMA sample.
func rankOf(flowHash uint64) uint32 { return uint32(flowHash * rng.Golden >> 32) }

// ledger counts the accounted hosts' traffic in one direction.
type ledger struct {
	*hostMap
	direction report.Direction

	counters []counter // the direct ones, and then the table's
	carries  []report.Count
	table    hostTable
	rest     []report.Count
	flows    fairSample

	groups [packet.MaxBurst / groupRows]hostGroup
}

func newLedger(hosts *hostMap, direction report.Direction, options Options) *ledger {
	sizes := options.accounting()
	l := &ledger{hostMap: hosts, direction: direction, rest: make([]report.Count, len(hosts.list))}
	if len(hosts.ranges) > 0 {
		l.table = newHostTable(sizes.Hosts, options.SamplerSeed)
	}
	l.counters = make([]counter, hosts.direct()+len(l.table.hosts))
	hugemem.Reserve(l.counters)
	l.carries = hugemem.Lazy[report.Count](l, len(l.counters))
	if l.carries == nil {
		l.carries = make([]report.Count, len(l.counters))
	}
	for i := range hosts.direct() {
		if i>>8 == spareBlock || hosts.list.Find(hosts.addressAt(i).bytes().IP()) < 0 {
			l.counters[i] = unaccounted
		}
	}
	l.flows = newFairSample(l.counters, sizes.Flows, options.SamplerSeed)
	return l
}

// unaccounted is the level of a counter that is no host's.
const unaccounted counter = (report.NoFlows + 1) << levelShift

// drain copies the ledger and empties it.
func (l *ledger) drain() report.Ledger {
	out := report.Ledger{Rest: append([]report.Count(nil), l.rest...), Flows: l.flows.drain()}
	for host, c := range l.counters[:l.direct()] {
		if c != 0 && c < unaccounted {
			out.Hosts = append(out.Hosts, l.take(host, l.addressAt(host)))
		}
	}
	for place := l.table.used.next(0); place >= 0; place = l.table.used.next(place + 1) {
		host := l.take(l.direct()+place, l.table.hosts[place])
		if host.Packets > 0 || l.table.room == 0 { // beside a full table, it is worth knowing that a host had nothing
			out.Hosts = append(out.Hosts, host)
		}
	}
	l.table.reset()
	clear(l.rest)
	out.Sort()
	return out
}

func (l *ledger) take(host int, addr address) report.HostCount {
	c := l.counters[host]
	taken := report.HostCount{Addr: addr.bytes(), Count: c.count(), Level: c.level()}
	if c&carried != 0 {
		taken.Add(l.carries[host])
		l.carries[host] = report.Count{}
	}
	l.counters[host] = 0
	return taken
}

// accounts are an epoch's ledgers, by direction.
type accounts [2]*ledger

// newAccounts returns nil if nothing is accounted.
func newAccounts(options Options) *accounts {
	if len(options.Accounts()) == 0 {
		return nil
	}
	level, _ := simd.Choose(options.Vector) // it has been checked
	hosts := newHostMap(options.Accounts(), level)
	return &accounts{newLedger(hosts, report.In, options), newLedger(hosts, report.Out, options)}
}

// drain holds places for the hosts that have been sending, so that a scan of unused addresses cannot take them all.
func (a *accounts) drain() *report.Accounts {
	in, out := a[report.In], a[report.Out]
	drained := &report.Accounts{List: in.list, Ledgers: [2]report.Ledger{in.drain(), out.drain()}}
	half := in.table.room / 2
	for _, sender := range drained.Ledgers[report.Out].Hosts {
		addr := addressOf(sender.Addr)
		if in.table.room > half && in.rangeOf(addr) != nil {
			in.table.place(addr)
		}
	}
	return drained
}
