package record

import (
	"math"

	"github.com/sketchtap/sketchtap/packet"
)

const (
	// stratumRecords is how many records it takes to keep two sums, of packets and of bytes, without bias.
	stratumRecords = 2
	// recordsPerHost leaves a third of the room to pairs, and to sampling in proportion to size.
	recordsPerHost = stratumRecords + 1
	// sourceLead is how much more of its traffic a source must have with small peers than a destination
	// has, to take the records between them. Where it is close, destinations are asked about more.
	sourceLead = 0.25
	// leafDiscount ranks a leaf below hosts of its size. Most leaves are one client of a customer, and are so many
	// that they would take the room of small customers.
	leafDiscount = 8
)

// The strata that belong to no host.
const (
	restStratum  = iota
	emptyStratum // of records that hold bounds and no traffic
)

// strata divide a span's records into sets whose sums are to stay exact.
type strata struct {
	of    []uint32 // by record
	keeps []End    // by stratum
}

// host is an address at one end.
type host struct {
	first      uint32 // a record that has it
	stratum    uint32 // 0 until it has one
	size       float32
	smallPeers float32 // its size with peers that are not sizeable
	leaf       bool    // it has only one peer, which is larger
	sizeable   bool
}

// hosts are the addresses at one end of some records.
type hosts struct {
	list []host
	of   []uint32 // by record
}

func (r *Record) address(end End) *packet.Addr {
	if end == Src {
		return &r.Key.Src
	}
	return &r.Key.Dst
}

func hostsAt(end End, records []Record, items []item) hosts {
	h, index := hosts{of: make([]uint32, len(records))}, newNumbering(len(records))
	for i := range records {
		r := &records[i]
		addr := r.address(end)
		number := index.number(hashAddr(addr), len(h.list), func(n int) bool { return *records[h.list[n].first].address(end) == *addr })
		if number == len(h.list) {
			h.list = append(h.list, host{first: uint32(i)})
		}
		h.of[i] = uint32(number)
		// A record that stands for one host's traffic makes the peer that it happens to name look large.
		if r.Keeps == 0 || r.Keeps&end != 0 {
			h.list[number].size += float32(items[i].size)
		}
	}
	return h
}

func (h *hosts) findLeaves(peers *hosts) {
	for i, number := range h.of {
		own := &h.list[number]
		switch {
		case own.first == uint32(i):
			own.leaf = peers.list[peers.of[i]].size > own.size
		case own.leaf:
			own.leaf = peers.of[i] == peers.of[own.first]
		}
	}
}

func (h *host) rank() float32 {
	if h.leaf {
		return h.size / leafDiscount
	}
	return h.size
}

func chooseSizeable(most int, lists ...[]host) {
	var ranks histogram
	for _, list := range lists {
		for i := range list {
			ranks.add(list[i].rank())
		}
	}
	cut := ranks.cut(most)
	for _, list := range lists {
		for i := range list {
			list[i].sizeable = list[i].rank() >= cut
		}
	}
}

// stratify gives a stratum to each of the largest hosts, and to the large pairs of them.
func stratify(records []Record, items []item, room int) strata {
	sources, destinations := hostsAt(Src, records, items), hostsAt(Dst, records, items)
	sources.findLeaves(&destinations)
	destinations.findLeaves(&sources)
	chooseSizeable((room-minSpanRecords)/recordsPerHost, sources.list, destinations.list)

	var between []uint32 // the records with two sizeable ends
	s := strata{of: make([]uint32, len(records)), keeps: []End{restStratum: 0, emptyStratum: 0}}
	for i := range records {
		src, dst := &sources.list[sources.of[i]], &destinations.list[destinations.of[i]]
		switch {
		case items[i].empty:
			s.of[i] = emptyStratum
		case src.sizeable && dst.sizeable:
			between = append(between, uint32(i))
		case src.sizeable:
			src.smallPeers += float32(items[i].size)
			s.join(uint32(i), &src.stratum, Src)
		case dst.sizeable:
			dst.smallPeers += float32(items[i].size)
			s.join(uint32(i), &dst.stratum, Dst)
		}
	}

	pairs, largePair := pairsOf(between, &sources, &destinations, records, items, room)
	for n, i := range between {
		src, dst, pair := &sources.list[sources.of[i]], &destinations.list[destinations.of[i]], &pairs.list[pairs.of[n]]
		switch {
		case records[i].Keeps == Src:
			s.join(i, &src.stratum, Src)
		case records[i].Keeps == Dst:
			s.join(i, &dst.stratum, Dst)
		case pair.size >= largePair:
			s.join(i, &pair.stratum, Src|Dst)
		// A customer is told from a CDN, and from a peer that only just is sizeable, by its many small peers.
		case src.smallPeers/src.size > dst.smallPeers/dst.size+sourceLead:
			s.join(i, &src.stratum, Src)
		default:
			s.join(i, &dst.stratum, Dst)
		}
	}
	return s
}

// pairsOf sizes the pairs of hosts in some of the records. A large pair is worth a record by its size alone.
func pairsOf(between []uint32, sources, destinations *hosts, records []Record, items []item, room int) (pairs hosts, large float32) {
	nameOf := func(i uint32) uint64 { return uint64(sources.of[i])<<32 | uint64(destinations.of[i]) }
	index := newNumbering(len(between))
	pairs.of = make([]uint32, len(between))
	for n, i := range between {
		name := nameOf(i)
		number := index.number(hashWords(name, 0), len(pairs.list), func(p int) bool { return nameOf(pairs.list[p].first) == name })
		if number == len(pairs.list) {
			pairs.list = append(pairs.list, host{first: i})
		}
		pairs.of[n] = uint32(number)
		if records[i].Keeps != Src && records[i].Keeps != Dst {
			pairs.list[number].size += float32(items[i].size)
		}
	}
	var sizes histogram
	for i := range pairs.list {
		sizes.add(pairs.list[i].size)
	}
	const pairsShare = 4 // a pair for every fourth host
	return pairs, max(sizes.cut((room-minSpanRecords)/recordsPerHost/pairsShare), 1/float32(room))
}

// join puts a record into a stratum, which it opens if need be.
func (s *strata) join(record uint32, stratum *uint32, keeps End) {
	if *stratum == 0 {
		*stratum = uint32(len(s.keeps))
		s.keeps = append(s.keeps, keeps)
	}
	s.of[record] = *stratum
}

// histogram counts sizes by their leading bits, in steps of 3% or less.
type histogram [1 << (32 - histogramShift)]int32

const histogramShift = 18

func (h *histogram) add(size float32) { h[math.Float32bits(size)>>histogramShift]++ }

// cut is a size above 0 that at most so many reach.
func (h *histogram) cut(most int) float32 {
	bucket := int(math.Float32bits(math.MaxFloat32) >> histogramShift)
	for bucket > 1 && int(h[bucket-1]) <= most {
		bucket--
		most -= int(h[bucket])
	}
	return math.Float32frombits(uint32(bucket) << histogramShift)
}
