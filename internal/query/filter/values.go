package filter

import (
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/sketchtap/sketchtap/internal/service/spelling"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

const maxVLAN = 4095

// kinds are the words that say what a value is. Those up to country are of one end of a packet.
var kinds = []string{"host", "net", "port", "portrange", "name", "as", "country", "proto", "vlan", "dscp", "flags", "length", "less", "greater", "tap", "direction"}

func hasEnds(kind string) bool { return slices.Index(kinds, kind) <= slices.Index(kinds, "country") }

func ipv4() *expression { return &expression{Test: traffic.IsIPv4} }

func protocol(number uint32) func() *expression {
	return func() *expression { return &expression{Test: traffic.HasProto, Low: number, High: number} }
}

func direction(d traffic.Direction) func() *expression {
	return func() *expression { return &expression{Test: traffic.HasDirection, Low: uint32(d), High: uint32(d)} }
}

// protocols are the words that are a test by themselves. Each makes a new node, since a list may add to it.
var protocols = map[string]func() *expression{
	"ip": ipv4, "ip6": func() *expression { return not(ipv4()) },
	"icmp": func() *expression { return all(ipv4(), protocol(1)()) }, "icmp6": func() *expression { return all(not(ipv4()), protocol(58)()) },
	"tcp": protocol(6), "udp": protocol(17), "sctp": protocol(132), "igmp": protocol(2), "gre": protocol(47), "esp": protocol(50), "ah": protocol(51),
	"pim": protocol(103), "vrrp": protocol(112), "fragment": func() *expression { return &expression{Test: traffic.IsFragment} },
	"inbound": direction(traffic.In), "outbound": direction(traffic.Out),
}

// numeric says how a kind's numbers are read.
type numeric struct {
	test   traffic.Test
	one    func(string) (int, bool)
	wanted string
}

func upTo(limit int64) func(string) (int, bool) {
	return func(text string) (int, bool) {
		number, err := spelling.Count(text)
		return int(number), err == nil && number >= 0 && number <= limit
	}
}

var (
	ports   = numeric{traffic.HasPort, spelling.Port, "a port, such as 443, https or 8000-8100"}
	lengths = numeric{traffic.HasLength, upTo(math.MaxInt32), "a length, such as 64, 64-127 or > 1000"}
)

var numerics = map[string]numeric{
	"port": ports, "portrange": ports, "length": lengths, "less": lengths, "greater": lengths,
	"proto": {traffic.HasProto, spelling.Protocol, "a protocol, such as 47 or gre"},
	"vlan":  {traffic.HasVLAN, upTo(maxVLAN), "a VLAN from 0 to 4095"},
	"as": {traffic.InAS, func(text string) (int, bool) {
		return upTo(math.MaxUint32)(strings.TrimPrefix(text, "as"))
	}, "an AS number, such as 64496"},
	"dscp": {traffic.HasDSCP, func(text string) (int, bool) {
		if point, known := traffic.DSCPNames[text]; known {
			return int(point), true
		}
		return upTo(63)(text)
	}, "a code point, such as 46 or ef"},
}

func (p *parser) value(q qualifiers) *expression {
	sign := ""
	if _, isNumeric := numerics[q.kind]; isNumeric && q.kind != "less" && q.kind != "greater" {
		sign = p.take("=", "!=", "<", "<=", ">", ">=")
	} else if q.kind == "flags" {
		sign = p.take("=", "!=")
	}
	if w := p.words[0]; p.endsTerm() || !w.quoted && strings.ContainsAny(w.text, signs) {
		return p.fail(w, "expected "+wanted(q)+", and not %v", w)
	}
	w := p.next()
	x := p.read(q.kind, sign, w)
	switch {
	case x == nil && strings.Contains(w.text, "["):
		return p.fail(w, knownHeaderBytes)
	case x == nil:
		return p.fail(w, "%v is not "+wanted(q), w)
	case sign == "!=":
		return not(q.apply(x))
	}
	return q.apply(x)
}

func wanted(q qualifiers) string {
	if n, isNumeric := numerics[q.kind]; isNumeric {
		return n.wanted
	}
	switch q.kind {
	case "flags":
		return "a set of TCP flags, such as syn, syn+ack or none"
	case "country":
		return "a country's code, such as NL"
	case "direction":
		return "a direction: in, out, internal or transit"
	case "name", "tap":
		return "a name"
	case "host", "net":
		return "an IP address or prefix, such as 192.0.2.1 or 2001:db8::/32"
	}
	return "an IP address or a word such as host, net, port, tcp or flags"
}

// read returns nil for a value that is wrong.
func (p *parser) read(kind, sign string, w word) *expression {
	if n, isNumeric := numerics[kind]; isNumeric {
		return n.read(map[string]string{"less": "<=", "greater": ">="}[kind]+sign, strings.ToLower(strings.TrimPrefix(w.text, `\`)))
	}
	switch kind {
	case "flags":
		return readFlags(w.text, sign != "")
	case "direction":
		return readDirection(strings.ToLower(w.text))
	case "country":
		if len(w.text) != 2 && w.text != "" {
			return nil
		}
		return &expression{Test: traffic.InCountry, Text: w.text}
	case "name":
		return &expression{Test: traffic.InNamed, Text: w.text}
	case "tap":
		return &expression{Test: traffic.PassesTap, Text: w.text}
	}
	text := w.text
	if kind == "net" {
		if p.take("mask") != "" {
			text += "/" + p.next().text
		}
		text = spelledOut(text)
	}
	if network, err := spelling.Prefix(text); err == nil {
		return &expression{Test: traffic.InNetwork, Network: network}
	}
	return nil
}

// spelledOut completes a network such as 10, 172.16 or 172.16/12.
func spelledOut(text string) string {
	address, length, hasLength := strings.Cut(text, "/")
	octets := strings.Count(address, ".") + 1
	if octets >= 4 || strings.Contains(address, ":") {
		return text
	} else if !hasLength {
		length = strconv.Itoa(8 * octets)
	}
	return address + strings.Repeat(".0", 4-octets) + "/" + length
}

func (n numeric) read(sign, text string) *expression {
	ranges, ok := spelling.Ranges(text, n.one)
	if !ok || len(ranges) != 1 {
		return nil
	}
	low, high := int64(ranges[0].Low), int64(ranges[0].High)
	switch sign {
	case "<":
		low, high = 0, low-1
	case "<=":
		low = 0
	case ">":
		low, high = high+1, math.MaxUint32
	case ">=":
		high = math.MaxUint32
	}
	if low > high { // nothing
		low, high = 1, 0
	}
	return &expression{Test: n.test, Low: uint32(low), High: uint32(high)}
}

func readDirection(text string) *expression {
	if text == "inbound" || text == "outbound" {
		return protocols[text]()
	}
	i := slices.Index(traffic.DirectionNames[:], text)
	if i < 0 {
		return nil
	}
	return direction(traffic.Direction(i))()
}

// readFlags asks for the named flags to be set and, if exactly, for the others to be clear.
func readFlags(text string, exactly bool) *expression {
	x := &expression{Test: traffic.HasFlags}
	for name := range strings.SplitSeq(strings.NewReplacer(",", "+", "TCP-", "", "PUSH", "PSH").Replace(strings.ToUpper(text)), "+") {
		if bit := slices.Index(traffic.FlagNames[:], name); bit >= 0 {
			x.High |= 1 << bit
		} else if exactly = true; name != "NONE" {
			return nil
		}
	}
	if x.Low = x.High; exactly {
		x.Low = math.MaxUint8
	}
	return x
}
