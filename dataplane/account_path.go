package dataplane

import (
	"math/bits"

	"github.com/sketchtap/sketchtap/internal/base/prefetch"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// A burst is accounted in three stages: locate, count and keep. Each starts to fetch what the next one needs, and the
// Meter does other work in between. They pass rows on as bits, because a list would make each store's address wait for a load.

// groupRows is how many rows a word has bits for.
const groupRows = 64

// hostGroup is what the stages know of so many rows.
type hostGroup struct {
	located, kept uint64
	hosts, homes  [groupRows]uint32 // a row's counter, and where the search for its flow starts
}

// mappedPrefix is the lower half of the second word of an IPv4 address.
const mappedPrefix = 0xFFFF0000

func (a *accounts) locate(burst *packet.Burst, batch *packet.Batch) {
	for _, l := range a {
		for first := 0; first < batch.Count; first += groupRows {
			l.locate(burst, batch, first)
		}
	}
}

func (l *ledger) locate(burst *packet.Burst, batch *packet.Batch, first int) {
	highs, lows := batch.AddressWords(l.direction == report.Out)
	high, low := (*[groupRows]uint64)(highs[first:]), (*[groupRows]uint64)(lows[first:])
	g, present := &l.groups[first/groupRows], uint64(1)<<min(groupRows, batch.Count-first)-1
	var direct, others uint64
	for i := range l.runs {
		direct |= present & l.runs[i].locate(l.level, high, low, &g.hosts)
	}
	if l.runs == nil {
		direct, others = l.locateIPv4(high, low, present&l.siftIPv4(low), &g.hosts)
	}
	if l.hasIPv6 {
		others |= present & l.siftIPv6(high) &^ direct
	}
	g.located = direct
	for ; others != 0; others &= others - 1 {
		row := lowestRow(others)
		if batch.IsIP(first+row) && l.locateInTable(high[row], low[row], burst.Wire[first+row], &g.hosts[row]) {
			g.located |= 1 << row
		}
	}
	prefetch.Items(l.counters, &g.hosts, g.located)
}

// siftIPv4 has a bit for each row that may have an accounted IPv4 address.
//
//go:noinline
func (m *hostMap) siftIPv4(low *[groupRows]uint64) (rows uint64) {
	for i := groupRows - 4; i >= 0; i -= 4 {
		w := (*[4]uint64)(low[i:])
		rows = rows<<4 | m.ipv4.has(uint16(w[3]>>32))<<3 | m.ipv4.has(uint16(w[2]>>32))<<2 | m.ipv4.has(uint16(w[1]>>32))<<1 | m.ipv4.has(uint16(w[0]>>32))
	}
	return rows
}

//go:noinline
func (m *hostMap) siftIPv6(high *[groupRows]uint64) (rows uint64) {
	for i := groupRows - 1; i >= 0; i-- {
		rows = rows<<1 | m.ipv6.has(m.ipv6Bit(high[i]))
	}
	return rows
}

// locateIPv4 returns the rows that have direct counters, and those whose hosts are in the table.
//
//go:noinline
func (m *hostMap) locateIPv4(high, low *[groupRows]uint64, rows uint64, hosts *[groupRows]uint32) (direct, others uint64) {
	direct = rows
	for pages := m.pages; rows != 0; rows &= rows - 1 {
		row := lowestRow(rows)
		word := low[row]
		block := pages[m.pageOf[uint16(word>>32)]][uint8(word>>48)]
		hosts[row] = block + uint32(word>>56)
		if high[row] != 0 || uint32(word) != mappedPrefix || block == inTable {
			others |= rows & -rows
		}
	}
	return direct &^ others, others
}

// locateInTable reports whether an address has a counter. If its table is full, the frame goes to the rest.
func (l *ledger) locateInTable(high, low uint64, length uint32, host *uint32) bool {
	addr := address{bits.ReverseBytes64(high), bits.ReverseBytes64(low)}
	within := l.rangeOf(addr)
	if within == nil {
		return false
	}
	place := l.table.place(addr.and(within.hostMask))
	if place < 0 {
		l.rest[within.account].Add(report.Count{Packets: 1, Bytes: uint64(length)})
		return false
	}
	*host = uint32(l.direct() + place)
	return true
}

func (a *accounts) count(burst *packet.Burst, batch *packet.Batch) {
	for _, l := range a {
		for first := 0; first < batch.Count; first += groupRows {
			g, hashes := &l.groups[first/groupRows], (*[groupRows]uint64)(batch.Flow[first:])
			kept, full := countHosts(l.counters, g, (*[groupRows]uint32)(burst.Wire[first:]), hashes)
			if full {
				l.carry(g)
			}
			g.kept = kept
			for ; kept != 0; kept &= kept - 1 {
				row := lowestRow(kept)
				g.homes[row] = uint32(l.flows.home(rankOf(hashes[row])))
			}
			prefetch.Items(l.flows.slots, &g.homes, g.kept)
		}
	}
}

// countHosts returns the rows whose flows are kept, and whether a counter is nearly full.
//
//go:noinline
func countHosts(counters []counter, g *hostGroup, wire *[groupRows]uint32, hashes *[groupRows]uint64) (kept uint64, full bool) {
	var all counter
	for rows := g.located; rows != 0; rows &= rows - 1 {
		row := lowestRow(rows)
		host := &counters[g.hosts[row]]
		c := *host + onePacket + counter(wire[row]&longestFrame)
		*host = c
		all |= c
		kept |= rows & -rows & -c.keeps(rankOf(hashes[row]))
	}
	return kept, all&nearlyFull != 0
}

// longestFrame lets a counter that is half full take a whole group. No link or offload comes near it.
const longestFrame = 1<<(bytesBits-1)/groupRows - 1

func (l *ledger) carry(g *hostGroup) {
	for rows := g.located; rows != 0; rows &= rows - 1 {
		host := g.hosts[lowestRow(rows)]
		c := l.counters[host]
		if c&nearlyFull != 0 {
			l.carries[host].Add(c.count())
			l.counters[host] = c&^(carried-1) | carried
		}
	}
}

func (a *accounts) keep(burst *packet.Burst, batch *packet.Batch) {
	for _, l := range a {
		for first := 0; first < batch.Count; first += groupRows {
			g := &l.groups[first/groupRows]
			for rows := g.kept; rows != 0; rows &= rows - 1 {
				row := lowestRow(rows)
				l.flows.add(g.hosts[row], int(g.homes[row]), batch, first+row, burst.Wire[(first+row)%packet.MaxBurst])
			}
		}
	}
}

// lowestRow is masked, which spares the loops their bounds checks.
func lowestRow(rows uint64) int { return bits.TrailingZeros64(rows) & (groupRows - 1) }
