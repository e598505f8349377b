package traffic

import (
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/packet"
)

// A record cannot be split in time. If an address changes its name within a record's period, the record goes to a
// group that those names share, such as "Acme or Bolt", and raises the upper bound of each of them.

// maxShared bounds the places in all of a query's shares. Records beyond it go to the group "unknown".
const maxShared = 1 << 20

// shares has the places that each number of the kind hashOfShare stands for. All forks use the same.
type shares struct {
	lock   sync.Mutex
	places map[uint64][]uint64 // each list is in order
	size   int
}

func newShares() *shares { return &shares{places: map[uint64][]uint64{}} }

func isShare(number uint64) bool { return number&^placeBits == hashOfShare }

func (s *shares) number(places []uint64) uint64 {
	hash := uint64(0)
	for _, place := range places {
		hash = rng.Mix(hash + place)
	}
	number := hashOfShare | hash&placeBits
	s.lock.Lock()
	defer s.lock.Unlock()
	if s.places[number] != nil {
		return number
	}
	if s.size+len(places) > maxShared {
		return notKnown
	}
	s.places[number] = places
	s.size += len(places)
	return number
}

func (s *shares) placesOf(number uint64) []uint64 {
	s.lock.Lock()
	defer s.lock.Unlock()
	return s.places[number]
}

// datedPlace is an address's place for any time within a period or, if it is a share, for just that period.
type datedPlace struct {
	number uint64
	period Period
	shared bool
}

func (g *Grouper) dependsOnTime(dimension int) bool {
	return g.directory.Names.HaveDates() && strings.HasSuffix(g.dimensions[dimension], "-net")
}

func (g *Grouper) datedPlaceOf(dimension int, addr *packet.Addr, during Period) uint64 {
	remembered := g.dated[dimension]
	place, known := remembered[*addr]
	if known && (place.period == during || !place.shared && place.period.covers(during)) {
		return place.number
	}
	place = g.lookUpDated(addr, during)
	if known || len(remembered) < mostRemembered {
		remembered[*addr] = place
	}
	return place.number
}

func (g *Grouper) lookUpDated(addr *packet.Addr, during Period) datedPlace {
	name, until := g.directory.NameAt(addr.IP(), during.From)
	if until >= during.Until {
		return datedPlace{number: g.namedPlace(name, addr), period: Period{during.From, until}}
	}
	var places []uint64
	for name := range g.directory.Names.during(addr.IP(), during) {
		places = append(places, g.namedPlace(name, addr))
	}
	slices.Sort(places)
	places = slices.Compact(places)
	if len(places) == 1 {
		return datedPlace{number: places[0], period: during}
	}
	return datedPlace{number: g.shares.number(places), period: during, shared: true}
}

func (g *Grouper) shareName(dimension string, number uint64) string {
	var names []string
	for _, place := range g.shares.placesOf(number) {
		names = append(names, g.placeLabel(dimension, place).name)
	}
	slices.Sort(names)
	if len(names) > mostSpelledOut {
		return fmt.Sprintf("%s or %s or one of %d more", names[0], names[1], len(names)-2)
	}
	return strings.Join(names, " or ")
}

// Shared finds, among a query's groups, those that several names share.
type Shared struct {
	grouper *Grouper
	// byPlace lists a group under each place of its first share, with the number of its other dimension left out.
	byPlace [2]map[GroupKey][]GroupKey
}

// Shared takes all the groups that have records.
func (g *Grouper) Shared(keys []GroupKey) *Shared {
	s := &Shared{grouper: g, byPlace: [2]map[GroupKey][]GroupKey{{}, {}}}
	if !g.MetChangeOfName() {
		return s
	}
	for _, key := range keys {
		dimension := slices.IndexFunc(key.numbers[:], isShare)
		if dimension < 0 {
			continue
		}
		for _, place := range g.shares.placesOf(key.numbers[dimension]) {
			entry := GroupKey{Key: key.Key, numbers: [2]uint64{place}}
			s.byPlace[dimension][entry] = append(s.byPlace[dimension][entry], key)
		}
	}
	return s
}

// MetChangeOfName reports whether any fork has put a record into a shared group.
func (g *Grouper) MetChangeOfName() bool {
	g.shares.lock.Lock()
	defer g.shares.lock.Unlock()
	return g.shares.size > 0
}

// Blurs is [Grouper.Blurs], and the shared groups whose packets may belong to this one.
func (s *Shared) Blurs(key GroupKey) []GroupKey {
	keys := s.grouper.Blurs(key)
	for dimension, byPlace := range s.byPlace {
		other := 1 - dimension
		for _, shared := range byPlace[GroupKey{Key: key.Key, numbers: [2]uint64{key.numbers[dimension]}}] {
			if s.mayBe(shared.numbers[other], key.numbers[other]) {
				keys = append(keys, shared)
			}
		}
	}
	return keys
}

// mayBe reports whether a record with one number in some dimension may truly have another.
func (s *Shared) mayBe(number, truth uint64) bool {
	if number == truth || number == notKnown && truth < notTCP {
		return true
	}
	_, found := slices.BinarySearch(s.grouper.shares.placesOf(number), truth)
	return found
}
