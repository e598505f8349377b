package spelling

import (
	"errors"
	"strings"
)

// name is a number's names, the usual one first. They are built in, so that every host reads a query alike.
type name struct {
	number int
	words  string
}

var protocols = []name{
	{1, "icmp"}, {2, "igmp"}, {4, "ipip ipencap"}, {6, "tcp"}, {17, "udp"}, {33, "dccp"}, {41, "6in4 ipv6"}, {46, "rsvp"}, {47, "gre"},
	{50, "esp"}, {51, "ah"}, {58, "icmpv6 icmp6 ipv6-icmp"}, {88, "eigrp"}, {89, "ospf"}, {97, "etherip"}, {103, "pim"}, {112, "vrrp carp"},
	{115, "l2tp"}, {132, "sctp"}, {136, "udplite"}, {137, "mpls-in-ip"}, {143, "ethernet"},
}

var services = []name{
	{7, "echo"}, {17, "qotd"}, {19, "chargen"}, {20, "ftp-data"}, {21, "ftp"}, {22, "ssh"}, {23, "telnet"}, {25, "smtp"}, {43, "whois"}, {49, "tacacs"},
	{53, "dns domain"}, {67, "dhcp bootps"}, {68, "dhcp-client bootpc"}, {69, "tftp"}, {80, "http www"}, {88, "kerberos"}, {110, "pop3"},
	{111, "rpcbind sunrpc portmap"}, {119, "nntp"}, {123, "ntp"}, {135, "msrpc epmap"}, {137, "netbios-ns"}, {138, "netbios-dgm"}, {139, "netbios-ssn"},
	{143, "imap imap2"}, {161, "snmp"}, {162, "snmp-trap snmptrap"}, {179, "bgp"}, {389, "ldap cldap"}, {443, "https quic"}, {445, "smb microsoft-ds"},
	{465, "smtps submissions"}, {500, "ike isakmp"}, {514, "syslog"}, {520, "rip"}, {546, "dhcpv6-client"}, {547, "dhcpv6 dhcpv6-server"}, {554, "rtsp"},
	{587, "submission"}, {631, "ipp"}, {636, "ldaps"}, {646, "ldp"}, {830, "netconf"}, {853, "dns-over-tls domain-s dot"}, {873, "rsync"}, {990, "ftps"},
	{993, "imaps"}, {995, "pop3s"}, {1080, "socks"}, {1194, "openvpn"}, {1433, "mssql ms-sql-s"}, {1701, "l2tp"}, {1723, "pptp"}, {1812, "radius"},
	{1813, "radius-acct"}, {1883, "mqtt"}, {1900, "ssdp"}, {2049, "nfs"}, {2055, "netflow"}, {2152, "gtp-u"}, {3260, "iscsi iscsi-target"}, {3306, "mysql"},
	{3389, "rdp ms-wbt-server"}, {3478, "stun"}, {3702, "ws-discovery"}, {3784, "bfd"}, {4500, "ipsec-nat-t"}, {4739, "ipfix"}, {4789, "vxlan"},
	{5060, "sip"}, {5061, "sips sip-tls"}, {5222, "xmpp xmpp-client"}, {5247, "capwap"}, {5353, "mdns"}, {5355, "llmnr"}, {5432, "postgresql postgres"},
	{5672, "amqp"}, {5683, "coap"}, {5900, "vnc"}, {6081, "geneve"}, {6343, "sflow"}, {6379, "redis"}, {6667, "irc ircd"}, {8080, "http-alt"},
	{8443, "https-alt"}, {9418, "git"}, {11211, "memcached memcache"}, {27017, "mongodb"}, {51820, "wireguard"},
}

func nameOf(names []name, number int) string {
	for _, n := range names {
		if n.number == number {
			usual, _, _ := strings.Cut(n.words, " ")
			return usual
		}
	}
	return ""
}

func numberOf(names []name, text string, limit int) (int, bool) {
	for _, n := range names {
		for word := range strings.SplitSeq(n.words, " ") {
			if strings.EqualFold(word, text) {
				return n.number, true
			}
		}
	}
	return upTo(limit)(text)
}

// Protocol reads an IP protocol's name or number.
func Protocol(text string) (number int, ok bool) { return numberOf(protocols, text, 255) }

// Port reads a service's name or a port's number.
func Port(text string) (number int, ok bool) { return numberOf(services, text, 65535) }

// ProtocolName is empty for a number that has none.
func ProtocolName(number uint8) string { return nameOf(protocols, int(number)) }

// ServiceName is empty for a port that has none.
func ServiceName(port uint16) string { return nameOf(services, int(port)) }

// Protocols reads a list such as tcp,udp,47.
func Protocols(text string) ([]Range, error) {
	if ranges, ok := Ranges(text, Protocol); ok {
		return ranges, nil
	}
	return nil, errors.New("a protocol such as tcp or 6, or a list of them")
}

// Ports reads a list such as https,8000-8100.
func Ports(text string) ([]Range, error) {
	if ranges, ok := Ranges(text, Port); ok {
		return ranges, nil
	}
	return nil, errors.New("a port from 0 to 65535, a service such as https, or a list such as 80,8000-8100")
}
