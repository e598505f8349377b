package dpdk

// rssTypes are DPDK's RTE_ETH_RSS_* bits: the kinds of frame that a NIC spreads over its queues.
type rssTypes uint64

const (
	rssIP    rssTypes = 1<<2 | 1<<3 | 1<<7 | 1<<8 | 1<<9 | 1<<13 | 1<<15
	rssTCP   rssTypes = 1<<4 | 1<<10 | 1<<16
	rssUDP   rssTypes = 1<<5 | 1<<11 | 1<<17
	rssSCTP  rssTypes = 1<<6 | 1<<12
	rssL2    rssTypes = 1 << 14
	rssPPPoE rssTypes = 1 << 31
	rssMPLS  rssTypes = 1 << 33

	// wantedRSS leaves out the other bits that drivers offer, which narrow the hash or choose a tunnel's level.
	wantedRSS = rssIP | rssTCP | rssUDP | rssSCTP | rssL2 | rssPPPoE | rssMPLS
)

func (r rssTypes) names() (names []string) {
	for _, kind := range []struct {
		bits rssTypes
		name string
	}{{rssIP, "ip"}, {rssTCP, "tcp"}, {rssUDP, "udp"}, {rssSCTP, "sctp"}, {rssL2, "l2"}, {rssPPPoE, "pppoe"}, {rssMPLS, "mpls"}} {
		if r&kind.bits != 0 {
			names = append(names, kind.name)
		}
	}
	return names
}
