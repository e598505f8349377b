package traffic

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"hash/fnv"
	"net/netip"
	"strconv"
	"strings"
	"sync"

	"github.com/sketchtap/sketchtap/packet"
)

// places number the values of the dimensions that are texts, such as taps, countries and networks. A number
// follows from its value alone, so that forks agree.
type places struct {
	texts  *sync.Map // by number
	known  map[string]uint64
	byAddr [2]map[packet.Addr]uint64 // by dimension
	// dated stands in for byAddr where names have dates.
	dated  [2]map[packet.Addr]datedPlace
	shares *shares
}

// What a place's number holds is told by its top bits.
const (
	ipv4Network uint64 = iota << 60
	ipv6Network
	autonomousSystem
	hashOfText
	hashOfShare // of the places that an address has been in within one period
	placeBits   = 1<<60 - 1
)

// The lengths of the networks that addresses without a name are grouped by.
const ipv4NetworkBits, ipv6NetworkBits = 24, 48

func newPlaces() places { return places{texts: new(sync.Map), shares: newShares()}.fork() }

func (p places) fork() places {
	return places{
		texts: p.texts, shares: p.shares, known: map[string]uint64{},
		byAddr: [2]map[packet.Addr]uint64{{}, {}}, dated: [2]map[packet.Addr]datedPlace{{}, {}},
	}
}

// Fork gives the same groups, and may be used beside the original.
func (g *Grouper) Fork() *Grouper {
	fork := *g
	fork.places = g.fork()
	return &fork
}

func (p places) number(text string) uint64 {
	number, known := p.known[text]
	if !known {
		digest := fnv.New64a()
		_, _ = digest.Write([]byte(text)) // a hash never fails
		number = hashOfText | digest.Sum64()&placeBits
		p.known[text] = number
		p.texts.Store(number, text)
	}
	return number
}

func (p places) text(number uint64) string {
	stored, _ := p.texts.Load(number)
	text, _ := stored.(string)
	return text
}

// mostRemembered bounds the addresses whose places a fork keeps.
const mostRemembered = 1 << 16

func (g *Grouper) placeOf(dimension int, addr *packet.Addr, during Period) uint64 {
	name := g.dimensions[dimension][len("src-"):]
	if name == "net" && g.directory.Names == nil {
		return networkOf(addr)
	}
	if name == "net" && g.directory.Names.HaveDates() {
		return g.datedPlaceOf(dimension, addr, during)
	}
	number, known := g.byAddr[dimension][*addr]
	if known {
		return number
	}
	number = g.lookUp(name, addr)
	if len(g.byAddr[dimension]) < mostRemembered {
		g.byAddr[dimension][*addr] = number
	}
	return number
}

func (g *Grouper) lookUp(dimension string, addr *packet.Addr) uint64 {
	switch dimension {
	case "as":
		number, owner := g.directory.AS(addr.IP())
		g.texts.LoadOrStore(autonomousSystem|uint64(number), owner)
		return autonomousSystem | uint64(number)
	case "country":
		return g.number(g.directory.Country(addr.IP()))
	}
	name, _ := g.directory.NameAt(addr.IP(), Always.From)
	return g.namedPlace(name, addr)
}

// namedPlace is the address's network if the name is empty.
func (g *Grouper) namedPlace(name string, addr *packet.Addr) uint64 {
	if name != "" {
		return g.number(name)
	}
	return networkOf(addr)
}

func networkOf(addr *packet.Addr) uint64 {
	if addr.IP().Is4() {
		return ipv4Network | uint64(binary.BigEndian.Uint32(addr[12:])>>(32-ipv4NetworkBits))
	}
	return ipv6Network | binary.BigEndian.Uint64(addr[:])>>(64-ipv6NetworkBits)
}

func (g *Grouper) placeLabel(dimension string, number uint64) label {
	end, what, _ := strings.Cut(dimension, "-")
	kind, value := number&^placeBits, number&placeBits
	switch {
	case kind == autonomousSystem && value == 0:
		return label{"unknown", end + " as 0"}
	case kind == autonomousSystem:
		return label{strings.TrimSpace(fmt.Sprint("AS", value, " ", g.text(number))), fmt.Sprint(end, " as ", value)}
	case what == "country":
		return label{cmp.Or(g.text(number), "unknown"), end + " country " + strconv.Quote(g.text(number))}
	case kind == hashOfShare:
		return label{name: g.shareName(dimension, number)}
	case kind == hashOfText:
		return label{g.text(number), end + " name " + strconv.Quote(g.text(number))}
	}
	var addr [16]byte
	binary.BigEndian.PutUint64(addr[:], value<<(64-ipv6NetworkBits))
	network := netip.PrefixFrom(netip.AddrFrom16(addr), ipv6NetworkBits)
	if kind == ipv4Network {
		binary.BigEndian.PutUint32(addr[:], uint32(value)<<(32-ipv4NetworkBits))
		network = netip.PrefixFrom(netip.AddrFrom4([4]byte(addr[:4])), ipv4NetworkBits)
	}
	filter := end + " net " + network.String()
	if g.directory.Names.overlap(network) { // what has a name is in another row
		filter += " and " + end + ` name ""`
	}
	return label{network.String(), filter}
}
