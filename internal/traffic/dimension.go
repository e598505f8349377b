package traffic

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// Namer gives the names of protocols and services, or "" for a number that has none.
type Namer struct {
	Protocol func(uint8) string
	Service  func(uint16) string
}

// Dimensions are what traffic can be grouped by, alone or two at once.
var Dimensions = []string{
	"flow", "src", "dst", "pair", "port", "dport", "sport", "proto", "flags", "length", "size", "vlan", "dscp", "tap",
	"src-net", "dst-net", "src-as", "dst-as", "src-country", "dst-country",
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
	numbers [2]uint32
}

func (g GroupKey) Compare(other GroupKey) int {
	return cmp.Or(g.Key.Compare(other.Key), slices.Compare(g.numbers[:], other.numbers[:]))
}

// Hash is the same in every process, and so are the answers that depend on it.
func (g GroupKey) Hash() uint64 {
	sum := uint64(g.SrcPort)<<24 | uint64(g.DstPort)<<8 | uint64(g.Proto)
	word := binary.LittleEndian.Uint64
	for _, part := range [...]uint64{word(g.Src[:]), word(g.Src[8:]), word(g.Dst[:]), word(g.Dst[8:]), uint64(g.numbers[0])<<32 | uint64(g.numbers[1])} {
		sum = rng.Mix(sum + part)
	}
	return sum
}

// Numbers that stand for no value.
const (
	notKnown = ^uint32(0) - iota
	notTCP
)

// Grouper sorts records into groups, for one query.
type Grouper struct {
	dimensions []string
	kinds      []dimensionKind
	Kept       Fields
	directory  *Directory
	names      Namer
	key        packet.KeyKind

	labels  []label // by the number that a dimension of texts has given them
	numbers map[label]uint32
	byAddr  [2]map[packet.Addr]uint32
}

// label is a value's name, and the filter that picks it.
type label struct{ name, filter string }

type dimensionKind uint8

const (
	ofKey dimensionKind = iota
	ofSource
	ofDestination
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
	}
	return map[string]dimensionKind{"flags": ofFlags, "length": ofLength, "size": ofSize, "vlan": ofVLAN, "dscp": ofDSCP, "tap": ofTap}[name]
}

// NeedsPackets reports whether flows' keys are not enough to answer.
func (r *Selection) NeedsPackets() bool {
	return r.Filter.Expression.NeedsPackets() || slices.ContainsFunc(strings.Split(r.Group, ","), func(name string) bool { return dimensionKindOf(name) >= ofFlags })
}

func NewGrouper(r *Selection, key packet.KeyKind) (*Grouper, error) {
	g := &Grouper{dimensions: strings.Split(r.Group, ","), directory: &r.Filter.Directory, names: r.Names, key: key, numbers: map[label]uint32{}}
	needed := Fields(0)
	for i, name := range g.dimensions {
		kind := dimensionKindOf(name)
		if g.kinds, g.byAddr[i] = append(g.kinds, kind), map[packet.Addr]uint32{}; kind == ofKey {
			g.Kept |= cmp.Or(groupings[name], FieldsOf(key))
		}
		needed |= g.Kept | map[dimensionKind]Fields{ofSource: SrcField, ofDestination: DstField, ofFlags: ProtoField}[kind]
		switch {
		case strings.HasSuffix(name, "-as") && g.directory.AS == nil:
			return nil, &SelectionError{"group", noASFile}
		case strings.HasSuffix(name, "-country") && g.directory.Country == nil:
			return nil, &SelectionError{"group", noCountryFile}
		case !FieldsOf(key).Covers(needed):
			return nil, &SelectionError{"group", fmt.Sprintf("flows were measured with --key %v, which leaves that out", key)}
		}
	}
	if problem := r.Filter.Expression.Check(key, g.directory); problem != "" {
		return nil, &SelectionError{"filter", problem}
	}
	return g, nil
}

func (g *Grouper) number(l label) uint32 {
	number, known := g.numbers[l]
	if !known {
		number = uint32(len(g.labels))
		g.labels, g.numbers[l] = append(g.labels, l), number
	}
	return number
}

// GroupOf gives the dimensions that are the same at every tap.
func (g *Grouper) GroupOf(r *report.Record) (key GroupKey) {
	key.Key = g.Kept.Narrow(&r.Key)
	for i, kind := range g.kinds {
		switch number := &key.numbers[i]; {
		case kind == ofSource:
			*number = g.placeOf(i, &r.Key.Src)
		case kind == ofDestination:
			*number = g.placeOf(i, &r.Key.Dst)
		case kind == ofFlags && r.Key.Proto != TCP:
			*number = notTCP
		case kind == ofFlags && r.HasFlags:
			*number = uint32(r.Flags)
		case kind == ofLength && r.Length != 0:
			*number = r.Length
		case kind == ofSize && r.Length != 0:
			class, _ := slices.BinarySearch(sizeClasses, min(r.Length, 1<<30))
			*number = uint32(class)
		case kind != ofKey:
			*number = notKnown
		}
	}
	return key
}

// GroupsOf appends each group that a record is in.
func (g *Grouper) GroupsOf(r *report.Record, d *report.Digest, keys []GroupKey) []GroupKey {
	key := g.GroupOf(r)
	if slices.Max(g.kinds) < ofVLAN || len(d.Routes[r.Route]) == 0 {
		return append(keys, key)
	}
	for _, hop := range d.Routes[r.Route] {
		for i, kind := range g.kinds {
			switch {
			case kind == ofTap:
				key.numbers[i] = g.number(label{name: d.Taps[hop.Tap]})
			case kind < ofVLAN:
			case !hop.Described:
				key.numbers[i] = notKnown
			case kind == ofVLAN:
				key.numbers[i] = uint32(hop.VLAN)
			default:
				key.numbers[i] = uint32(hop.DSCP)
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
	for i, kind := range g.kinds {
		if kind >= ofFlags && key.numbers[i] < notTCP {
			for _, blurred := range keys {
				blurred.numbers[i] = notKnown
				keys = append(keys, blurred)
			}
		}
	}
	return keys[1:]
}

func (g *Grouper) placeOf(dimension int, addr *packet.Addr) uint32 {
	const mostRemembered = 1 << 18
	number, known := g.byAddr[dimension][*addr]
	if !known {
		if number = g.number(g.place(g.dimensions[dimension], addr.IP())); len(g.byAddr[dimension]) < mostRemembered {
			g.byAddr[dimension][*addr] = number
		}
	}
	return number
}

func (g *Grouper) place(dimension string, addr netip.Addr) label {
	end, what, _ := strings.Cut(dimension, "-")
	switch what {
	case "as":
		number, owner := g.directory.AS(addr)
		if number == 0 {
			return label{"unknown", end + " as 0"}
		}
		return label{strings.TrimSpace(fmt.Sprint("AS", number, " ", owner)), fmt.Sprint(end, " as ", number)}
	case "country":
		code := g.directory.Country(addr)
		return label{cmp.Or(code, "unknown"), end + " country " + strconv.Quote(code)}
	}
	if name := g.ownName(addr); name != "" {
		return label{name, end + " name " + strconv.Quote(name)}
	}
	network := netip.PrefixFrom(addr, map[bool]int{true: 24, false: 48}[addr.Is4()]).Masked().String()
	return label{network, end + " net " + network}
}

func (g *Grouper) ownName(addr netip.Addr) string {
	if g.directory.Name == nil {
		return ""
	}
	return g.directory.Name(addr)
}
