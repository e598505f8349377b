package record

import (
	"cmp"
	"encoding/binary"
	"math"
	"net/netip"
	"slices"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/packet"
)

// A place stands for an address in the index. That of an IPv4 address is the address. That of an IPv6
// address is its first 48 bits and a hash of the rest. So a prefix's addresses lie in one range of places.
type place uint64

const siteBits = 48

const hashedBits = 1<<(64-siteBits) - 1

func placeOf(a *packet.Addr) place {
	high, low := binary.BigEndian.Uint64(a[:8]), binary.BigEndian.Uint64(a[8:])
	if isIPv4(a) {
		return place(uint32(low))
	}
	return place(high&^hashedBits | rng.Mix(rng.Mix(high)+low)&hashedBits)
}

type placeRange struct{ first, last place }

// places are where the records of a Want lie.
type places struct {
	ranges []placeRange // in order, and apart
	ends   End
}

// placesOf returns nil for a Want that may need any record.
func placesOf(want Want) *places {
	if want.Within == nil {
		return nil
	}
	var ranges []placeRange
	for _, prefix := range want.Within {
		ranges = appendRanges(ranges, prefix.Masked())
	}
	slices.SortFunc(ranges, func(a, b placeRange) int { return cmp.Compare(a.first, b.first) })
	p := &places{ends: cmp.Or(want.Ends, Src|Dst)}
	for _, r := range ranges {
		last := len(p.ranges) - 1
		if last >= 0 && r.first <= p.ranges[last].last {
			p.ranges[last].last = max(p.ranges[last].last, r.last)
		} else {
			p.ranges = append(p.ranges, r)
		}
	}
	return p
}

var allIPv4 = netip.MustParsePrefix("::ffff:0:0/96")

func appendRanges(ranges []placeRange, prefix netip.Prefix) []placeRange {
	address, hostBits := packet.Addr(prefix.Addr().As16()), prefix.Addr().BitLen()-prefix.Bits()
	first := placeOf(&address)
	if hostBits == 0 || isIPv4(&address) {
		return append(ranges, placeRange{first, first | (1<<hostBits - 1)})
	}
	if prefix.Overlaps(allIPv4) {
		ranges = append(ranges, placeRange{0, math.MaxUint32})
	}
	return append(ranges, placeRange{first &^ hashedBits, first | math.MaxUint64>>min(prefix.Bits(), siteBits)})
}

// overlap reports whether any of the places lies from first to last.
func (p *places) overlap(first, last place) bool {
	low, high := 0, len(p.ranges)
	for low < high {
		middle := (low + high) / 2
		if p.ranges[middle].last < first {
			low = middle + 1
		} else {
			high = middle
		}
	}
	return low < len(p.ranges) && p.ranges[low].first <= last
}

func (p *places) has(at place) bool {
	if len(p.ranges) == 1 {
		return at-p.ranges[0].first <= p.ranges[0].last-p.ranges[0].first
	}
	return p.overlap(at, at)
}

// lowBytes says which last bytes an IPv4 address in the places can have. It rules most rows out with one look.
func (p *places) lowBytes() (can [256]bool) {
	ranges := []placeRange{{0, math.MaxUint8}}
	if p != nil && len(p.ranges) <= len(can) {
		ranges = p.ranges
	}
	for _, r := range ranges {
		for i := range min(r.last-r.first, math.MaxUint8) + 1 {
			can[byte(r.first+i)] = true
		}
	}
	return can
}

func (p *places) holdsIPv4(src, dst uint32) bool {
	return p.ends&Dst != 0 && p.has(place(dst)) || p.ends&Src != 0 && p.has(place(src))
}

func (p *places) holds(key *packet.Key) bool {
	return p.ends&Src != 0 && p.has(placeOf(&key.Src)) || p.ends&Dst != 0 && p.has(placeOf(&key.Dst))
}

// filing says where in a block a record goes: under whichever of its addresses has more records. A busy
// host's records are then side by side, and those that the index must point to one by one are few for any host.
type filing struct {
	home, other place
	end         End // at which home is
	record      uint32
}

func file(records []Record) []filing {
	counts := make(map[place]int32, len(records))
	filings := make([]filing, len(records))
	for i := range records {
		src, dst := placeOf(&records[i].Key.Src), placeOf(&records[i].Key.Dst)
		counts[src]++
		counts[dst]++
		filings[i] = filing{home: dst, other: src, end: Dst, record: uint32(i)}
	}
	for i := range filings {
		f := &filings[i]
		if counts[f.other] > counts[f.home] {
			f.home, f.other, f.end = f.other, f.home, Src
		}
	}
	slices.SortFunc(filings, func(a, b filing) int {
		switch {
		case a.end != b.end:
			return int(a.end) - int(b.end)
		case a.home != b.home:
			return cmp.Compare(a.home, b.home)
		case a.other != b.other:
			return cmp.Compare(a.other, b.other)
		}
		return cmp.Compare(a.record, b.record)
	})
	return filings
}

// A posting says that a page has records with an address at an end.
type posting struct {
	at    place
	where uint32 // twice the page, plus 1 for Dst
}

// Where the planes of a page of the index begin.
const (
	gapPlanes     = 0 // from the place before
	wherePlanes   = gapPlanes + 8
	postingPlanes = wherePlanes + 4
)

func postingsOf(filings []filing) []posting {
	postings := make([]posting, 0, len(filings)+len(filings)/8)
	for i, f := range filings {
		where := uint32(i/pageRows)<<1 | uint32(f.end>>1)
		sameHome := i%pageRows > 0 && filings[i-1].home == f.home && filings[i-1].end == f.end
		if !sameHome {
			postings = append(postings, posting{f.home, where})
		}
		if !sameHome || filings[i-1].other != f.other {
			postings = append(postings, posting{f.other, where ^ 1})
		}
	}
	slices.SortFunc(postings, func(a, b posting) int {
		if a.at != b.at {
			return cmp.Compare(a.at, b.at)
		}
		return cmp.Compare(a.where, b.where)
	})
	return slices.Compact(postings)
}

// appendPostings writes a page of the index. The head has its first place.
func (s *sheet) appendPostings(out []byte, postings []posting) []byte {
	for row, p := range postings {
		s.put64(gapPlanes, row, uint64(p.at-postings[max(0, row-1)].at))
		s.put32(wherePlanes, row, p.where)
	}
	s.rows = len(postings)
	return s.appendPlanes(out, postingPlanes)
}

// markPages notes the pages that a page of the index lists for some places.
func (s *sheet) markPages(data []byte, at place, wanted *places, pages []bool) error {
	_, err := s.readPlanes(data, postingPlanes)
	if err != nil {
		return err
	}
	for row := range s.rows {
		at += place(s.get32(gapPlanes, row)) | place(s.get32(gapPlanes+4, row))<<32
		where := s.get32(wherePlanes, row)
		page, end := int(where>>1), Src<<(where&1)
		if wanted.ends&end != 0 && page < len(pages) && wanted.has(at) {
			pages[page] = true
		}
	}
	return nil
}
