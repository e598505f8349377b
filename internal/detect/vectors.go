package detect

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/sketchtap/sketchtap/internal/traffic"
)

// The kinds that are about an attack's spread. The others name its packets.
const (
	CarpetBombing = "carpet bombing"
	Scan          = "scan"
)

const (
	icmp, tcp, udp, icmp6 = 1, 6, 17, 58
	syn, ack              = 0x02, 0x10
	fragments             = "fragments"
)

// amplifiers are the UDP services that answer a small forged request at length.
var amplifiers = map[uint16]string{
	17: "QOTD", 19: "chargen", 53: "DNS", 69: "TFTP", 111: "portmap", 123: "NTP", 137: "NetBIOS", 161: "SNMP", 389: "CLDAP", 427: "SLP", 520: "RIP",
	1434: "MSSQL", 1900: "SSDP", 3283: "ARMS", 3478: "STUN", 3702: "WS-Discovery", 5353: "mDNS", 5683: "CoAP", 10001: "Ubiquiti", 11211: "memcached",
}

// vector is a kind of packets.
type vector struct {
	kind, filter string
	// telling is for one that ordinary traffic seldom has much of.
	telling bool
}

var reflections = func() map[uint16]vector {
	vectors := map[uint16]vector{}
	for port, service := range amplifiers {
		vectors[port] = vector{service + " reflection", fmt.Sprint("udp and src port ", port), true}
	}
	return vectors
}()

var protocolWords = map[uint8]string{icmp: "icmp", tcp: "tcp", udp: "udp", icmp6: "icmp6", 47: "gre", 50: "esp"}

func protocolWord(proto uint8) string {
	if word, known := protocolWords[proto]; known {
		return word
	}
	return fmt.Sprint("proto ", proto)
}

func vectorOf(s *sample) vector {
	proto := s.Key.Proto
	switch reflection, amplifies := reflections[s.Key.SrcPort]; {
	case proto == udp && amplifies:
		return reflection
	case traffic.SeemsFragment(&s.Record):
		return vector{fragments, protocolWord(proto) + " and fragment", true}
	case proto == tcp && s.HasFlags && s.Flags&(syn|ack) == syn:
		return vector{"SYN flood", "tcp and flags syn and not flags ack", true}
	case proto == tcp && s.HasFlags && s.Flags == syn|ack:
		return vector{"SYN-ACK reflection", "tcp and flags = syn+ack", true}
	case proto == icmp || proto == icmp6:
		return vector{"ICMP flood", protocolWord(proto), true}
	}
	return vector{cmp.Or(map[uint8]string{tcp: "TCP flood", udp: "UDP flood", 47: "GRE flood"}[proto], "IP flood"), protocolWord(proto), false}
}

// vectorsOf gives those that make up an attack, the one that names it first. Unless the usual traffic
// is known, ordinary packets beside the largest vector are taken for that.
func vectorsOf(m mix, knowsUsual bool) (chosen []vector) {
	all := rank(m, vectorOf)
	for i, v := range all {
		if share := v.rate / all[0].rate; i == 0 || v.key.telling && share >= 0.05 || knowsUsual && share >= 0.2 {
			chosen = append(chosen, v.key)
		}
	}
	// A large answer comes in fragments, of which only the first has its port.
	if i := slices.IndexFunc(chosen, func(v vector) bool {
		return strings.HasSuffix(v.kind, " reflection") && strings.HasPrefix(v.filter, "udp")
	}); i > 0 && chosen[0].kind == fragments {
		chosen[0], chosen[i] = chosen[i], chosen[0]
	}
	const most = 6
	return chosen[:min(len(chosen), most)]
}
