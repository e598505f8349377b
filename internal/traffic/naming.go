package traffic

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/sketchtap/sketchtap/packet"
)

// Named is what people call a row.
type Named struct {
	Name string `json:"name"`
	// Parts are the names by each dimension, where there are two.
	Parts []string `json:"parts,omitempty"`
	// Label is what the user's --names call its addresses.
	Label string `json:"label,omitempty"`
	// Filter picks its traffic. It is absent for what is unknown.
	Filter string `json:"filter,omitempty"`
}

// Name gives what people call a group. Its label has its addresses' names in the periods, which are in order of time.
func (g *Grouper) Name(key GroupKey, periods ...Period) (named Named) {
	var filters, labels []string
	for i := range g.kinds {
		l := g.labelOf(i, key)
		named.Parts, filters = append(named.Parts, l.name), append(filters, l.filter)
	}
	for i, addr := range []packet.Addr{key.Src, key.Dst} {
		if g.Kept.Covers(SrcField << i) {
			labels = append(labels, g.directory.Names.Label(addr.IP(), periods...))
		}
	}
	if named.Name = strings.Join(named.Parts, ", "); len(named.Parts) == 1 {
		named.Parts = nil
	}
	if !slices.Contains(filters, "") {
		named.Filter = strings.Join(filters, " and ")
	}
	if strings.Join(labels, "") != "" {
		named.Label = strings.TrimSpace(strings.Join(labels, " → "))
	}
	return named
}

func (g *Grouper) labelOf(dimension int, key GroupKey) label {
	number := key.numbers[dimension]
	text := strconv.FormatUint(number, 10)
	switch kind := g.kinds[dimension]; {
	case kind == ofKey:
		return g.keyLabel(cmp.Or(groupings[g.dimensions[dimension]], FieldsOf(g.key)), key.Key)
	case number == notKnown:
		return label{name: "unknown"}
	case kind == ofDirection:
		return label{DirectionNames[number], "direction " + DirectionNames[number]}
	case kind == ofFlags && number == notTCP:
		return label{"not TCP", "not tcp"}
	case kind == ofFlags:
		var set []string
		for _, bit := range []int{1, 0, 2, 3, 4, 5, 6, 7} {
			if number>>bit&1 != 0 {
				set = append(set, FlagNames[bit])
			}
		}
		name := cmp.Or(strings.Join(set, "+"), "none")
		return label{name, "flags = " + strings.ToLower(name)}
	case kind == ofLength:
		return label{text, "length " + text}
	case kind == ofSize && int(number) == len(sizeClasses)-1:
		return label{fmt.Sprint("over ", sizeClasses[number-1]), fmt.Sprint("length > ", sizeClasses[number-1])}
	case kind == ofSize:
		span := fmt.Sprint(sizeClasses[number-1]+1, "-", sizeClasses[number])
		return label{span, "length " + span}
	case kind == ofVLAN && number == 0:
		return label{"untagged", "vlan 0"}
	case kind == ofVLAN:
		return label{text, "vlan " + text}
	case kind == ofDSCP:
		return label{text, "dscp " + text}
	case kind == ofTap:
		return label{g.text(number), "tap " + strconv.Quote(g.text(number))}
	}
	return g.placeLabel(g.dimensions[dimension], number)
}

func (g *Grouper) keyLabel(kept Fields, key packet.Key) label {
	proto, service := "", func(port uint16) string { return strconv.Itoa(int(port)) }
	if g.names.Protocol != nil {
		proto = g.names.Protocol(key.Proto)
		service = func(port uint16) string {
			return strings.TrimSuffix(fmt.Sprintf("%d (%s)", port, g.names.Service(port)), " ()")
		}
	}
	var ends, filters []string
	withPorts := HasPorts(key.Proto)
	for i, end := range []string{"src", "dst"} {
		addr, port := []packet.Addr{key.Src, key.Dst}[i].IP(), []uint16{key.SrcPort, key.DstPort}[i]
		hasAddr, hasPort := kept.Covers(SrcField<<i), kept.Covers(SrcPortField<<i) && withPorts
		switch {
		case hasAddr && hasPort:
			ends = append(ends, netip.AddrPortFrom(addr, port).String())
		case hasAddr:
			ends = append(ends, addr.String())
		case hasPort:
			ends = append(ends, service(port))
		}
		if hasAddr {
			filters = append(filters, end+" host "+addr.String())
		}
		if hasPort {
			filters = append(filters, fmt.Sprint(end, " port ", port))
		}
	}
	name := strings.Join(ends, " → ")
	if kept.Covers(ProtoField) {
		number := fmt.Sprint("proto ", key.Proto)
		name = strings.TrimSpace(cmp.Or(proto, number) + " " + name)
		filters = slices.Insert(filters, 0, cmp.Or(map[uint8]string{TCP: "tcp", UDP: "udp"}[key.Proto], number))
	}
	return label{name, strings.Join(filters, " and ")}
}
