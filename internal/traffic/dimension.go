package traffic

import (
	"cmp"
	"encoding/binary"
	"math/bits"
	"net/netip"
	"slices"
	"strings"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/packet"
)

// Namer gives the names of protocols and services, or "" for a number that has none.
type Namer struct {
	Protocol func(uint8) string
	Service  func(uint16) string
}

// Dimensions are what traffic can be grouped by, alone or two at once.
var Dimensions = []string{
	"flow", "src", "dst", "pair", "port", "dport", "sport", "proto", "flags", "length", "size", "vlan", "dscp", "tap",
	"src-net", "dst-net", "src-as", "dst-as", "src-country", "dst-country", "direction",
}

// FlagNames are TCP's, from the lowest bit.
var FlagNames = [...]string{"FIN", "SYN", "RST", "PSH", "ACK", "URG", "ECE", "CWR"}

// DSCPNames are the code points that have one.
var DSCPNames = map[string]uint32{
	"cs0": 0, "cs1": 8, "cs2": 16, "cs3": 24, "cs4": 32, "cs5": 40, "cs6": 48, "cs7": 56, "ef": 46, "af11": 10, "af12": 12, "af13": 14,
	"af21": 18, "af22": 20, "af23": 22, "af31": 26, "af32": 28, "af33": 30, "af41": 34, "af42": 36, "af43": 38,
}

// sizeClasses are the longest frames of the classes of the dimension size.
var sizeClasses = []uint32{0, 64, 127, 255, 511, 1023, 1522, 1 << 30}

// GroupKey is a group: the fields of the key that its dimensions keep, and a number for each other dimension.
type GroupKey struct {
	packet.Key
	numbers [2]uint64
}

// Compare orders groups, so that ties in a list do not depend on chance.
func (g GroupKey) Compare(other GroupKey) int {
	return cmp.Or(g.Key.Compare(other.Key), slices.Compare(g.numbers[:], other.numbers[:]))
}

// Numbers that stand for no value.
const (
	notKnown = ^uint64(0) - iota
	notTCP
)

// Grouper sorts records into groups, for one query. Each goroutine needs a [Grouper.Fork] of its own.
type Grouper struct {
	dimensions []string
	kinds      []dimensionKind
	Kept       Fields
	directory  *Directory
	names      Namer
	key        packet.KeyKind
	byHop      bool // a packet can be in several groups
	places
}

// label is a value's name, and the filter that picks it.
type label struct{ name, filter string }

type dimensionKind uint8

const (
	ofKey dimensionKind = iota
	ofSource
	ofDestination
	ofDirection
	ofFlags // and from here on it needs the packet sample
	ofLength
	ofSize
	ofVLAN // and from here on a packet can be in several groups
	ofDSCP
	ofTap
)

func dimensionKindOf(name string) dimensionKind {
	switch {
	case strings.HasPrefix(name, "src-"):
		return ofSource
	case strings.HasPrefix(name, "dst-"):
		return ofDestination
	case name == "direction":
		return ofDirection
	}
	return map[string]dimensionKind{"flags": ofFlags, "length": ofLength, "size": ofSize, "vlan": ofVLAN, "dscp": ofDSCP, "tap": ofTap}[name]
}

// fill gives an empty key the dimensions that are the same at every tap. It writes in place, because
// copying a key just after its small fields were written stalls the processor.
func (g *Grouper) fill(key *GroupKey, r *record.Traits, during Period) {
	g.Kept.copyKept(&key.Key, &r.Key)
	for i, kind := range g.kinds {
		switch number := &key.numbers[i]; {
		case kind == ofKey:
		case kind == ofSource:
			*number = g.placeOf(i, &r.Key.Src, during)
		case kind == ofDestination:
			*number = g.placeOf(i, &r.Key.Dst, during)
		case kind == ofDirection:
			*number = uint64(g.directory.directionOf(&r.Key))
		case kind == ofFlags && r.Key.Proto != TCP:
			*number = notTCP
		case kind == ofFlags && r.HasFlags:
			*number = uint64(r.Flags)
		case kind == ofLength && r.Length != 0:
			*number = uint64(r.Length)
		case kind == ofSize && r.Length != 0:
			class, _ := slices.BinarySearch(sizeClasses, min(r.Length, 1<<30))
			*number = uint64(class)
		default:
			*number = notKnown
		}
	}
}

// GroupsOf gives each group that a record is in. It reuses the room of keys.
func (g *Grouper) GroupsOf(r *record.Traits, d *record.Routes, during Period, keys []GroupKey) []GroupKey {
	keys = append(keys[:0], GroupKey{})
	g.fill(&keys[0], r, during)
	if !g.byHop || len(d.Hops[r.Route]) == 0 {
		return keys
	}
	key := keys[0]
	keys = keys[:0]
	for _, hop := range d.Hops[r.Route] {
		for i, kind := range g.kinds {
			switch {
			case kind == ofTap:
				key.numbers[i] = g.number(d.Taps[hop.Tap])
			case kind < ofVLAN:
			case !hop.Described:
				key.numbers[i] = notKnown
			case kind == ofVLAN:
				key.numbers[i] = uint64(hop.VLAN)
			default:
				key.numbers[i] = uint64(hop.DSCP)
			}
		}
		if !slices.Contains(keys, key) {
			keys = append(keys, key)
		}
	}
	return keys
}

// Blurs lists the groups whose packets may belong to this one, because a dimension of theirs is unknown.
func (g *Grouper) Blurs(key GroupKey) (keys []GroupKey) {
	keys = append(keys, key)
	for i := range g.kinds {
		if g.mayBeUnknown(i) && key.numbers[i] < notTCP {
			for _, blurred := range keys {
				blurred.numbers[i] = notKnown
				keys = append(keys, blurred)
			}
		}
	}
	return keys[1:]
}

func (g *Grouper) mayBeUnknown(dimension int) bool {
	return g.kinds[dimension] >= ofFlags || g.dependsOnTime(dimension)
}

// Hash is the same in every process, and so are the answers that depend on it.
func (g *GroupKey) Hash() uint64 {
	word := binary.LittleEndian.Uint64
	fold := func(a, b uint64) uint64 {
		high, low := bits.Mul64(a^rng.Golden, b^0xD6E8FEB86659FD93)
		return high ^ low
	}
	ports := uint64(g.SrcPort)<<24 | uint64(g.DstPort)<<8 | uint64(g.Proto)
	ends := fold(fold(word(g.Src[:]), word(g.Src[8:])), word(g.Dst[:])+ports) + word(g.Dst[8:])
	return rng.Mix(fold(ends, g.numbers[0]) + g.numbers[1])
}

// PrefixKey is the group of a prefix.
func PrefixKey(prefix netip.Prefix) GroupKey {
	return GroupKey{Key: packet.Key{Src: prefix.Addr().As16()}, numbers: [2]uint64{uint64(prefix.Bits())}}
}

// Prefix undoes [PrefixKey].
func (g *GroupKey) Prefix() netip.Prefix { return netip.PrefixFrom(g.Src.IP(), int(g.numbers[0])) }

// NeedsPackets reports whether flows' keys are not enough to answer.
func (r *Selection) NeedsPackets() bool {
	needs := r.Filter.Needs().Grouped(r.Group)
	return needs.Taps || needs.Details
}

// DependsOnTime reports whether the answer needs to know when traffic passed, because names have dates.
func (r *Selection) DependsOnTime() bool {
	return r.Filter.DependsOnTime() || r.Filter.Directory.Names.HaveDates() && strings.Contains(r.Group, "-net")
}

// NewGrouper refuses a selection that flows with such keys, or its directory, cannot answer.
func NewGrouper(r *Selection, key packet.KeyKind) (*Grouper, error) {
	g := &Grouper{dimensions: strings.Split(r.Group, ","), directory: &r.Filter.Directory, names: r.Names, key: key, Kept: Grouping(r.Group, key)}
	g.places = newPlaces()
	for _, name := range g.dimensions {
		kind := dimensionKindOf(name)
		g.kinds = append(g.kinds, kind)
		g.byHop = g.byHop || kind >= ofVLAN
		needed := g.Kept | map[dimensionKind]Fields{ofSource: SrcField, ofDestination: DstField, ofDirection: SrcField | DstField, ofFlags: ProtoField}[kind]
		switch {
		case strings.HasSuffix(name, "-as") && g.directory.AS == nil:
			return nil, &SelectionError{"group", noASFile}
		case strings.HasSuffix(name, "-country") && g.directory.Country == nil:
			return nil, &SelectionError{"group", noCountryFile}
		case !FieldsOf(key).Covers(needed):
			return nil, LeftOut("group", key)
		case kind == ofDirection && !g.directory.TellsDirection():
			return nil, &SelectionError{"group", noOwnPrefixes}
		}
	}
	return g, r.Filter.CheckKey(key)
}

// OfFlows reports whether each group is one flow.
func (g *Grouper) OfFlows() bool {
	return len(g.kinds) == 1 && g.kinds[0] == ofKey && g.Kept.Covers(FieldsOf(g.key))
}
