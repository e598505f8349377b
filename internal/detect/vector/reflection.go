package vector

import "github.com/sketchtap/sketchtap/packet"

// amplifiers names the UDP services that are best known for answering a small forged request at length.
var amplifiers = map[uint16]string{
	17: "QOTD", 19: "chargen", 53: "DNS", 69: "TFTP", 111: "portmap", 123: "NTP", 137: "NetBIOS", 161: "SNMP", 389: "CLDAP", 427: "SLP", 520: "RIP",
	1434: "MSSQL", 1900: "SSDP", 3283: "ARMS", 3478: "STUN", 3702: "WS-Discovery", 5353: "mDNS", 5683: "CoAP", 10001: "Ubiquiti", 11211: "memcached",
}

// reflectors gives the source ports from which answers are flooding in.
func (s *search) reflectors() (ports []uint16) {
	const quic = 443
	const many = 8
	whole := s.all.attack()
	datagrams := s.all.where(func(one *Sample) bool { return one.Proto == udp && one.SrcPort != 0 })
	for _, g := range sourcePortField.top(datagrams, mostReflectors) {
		least, fewestHosts := leastReflector*whole, 3
		if len(ports) >= many { // then each has few samples
			least /= 2
			fewestHosts = 2
		}
		if g.sum < least {
			break
		}
		mayBeDownloads := g.key == quic && !s.subtracts && s.IsCalm(g.during().rates())
		isAmplifier := amplifiers[g.key] != "" || s.looksReflected(g.during(), fewestHosts)
		if isAmplifier && !mayBeDownloads && s.stands(g.mix) {
			ports = append(ports, g.key)
		}
	}
	return ports
}

// looksReflected is for packets of one source port. Clients each draw their own, so one that many hosts
// share is a service's; and nobody reflects for the sake of an answer that is no longer than its request.
func (s *search) looksReflected(m mix, fewestHosts int) bool {
	const shortestAnswer = 32
	headers := 20.0 + 8
	if s.Victim.Addr().Is6() {
		headers += 20
	}
	packets, bytes := m.rates()
	hosts := groupBy(m, func(one *Sample) packet.Addr { return one.Src })
	return len(hosts) >= fewestHosts && bytes/packets >= headers+shortestAnswer
}

// nameOfReflection names a service only if most of it comes from that one.
func nameOfReflection(m mix) string {
	top := sourcePortField.top(m, 1)[0]
	if amplifiers[top.key] == "" || top.sum < m.attack()/2 {
		return "UDP reflection"
	}
	return amplifiers[top.key] + " reflection"
}
