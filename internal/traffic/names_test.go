package traffic

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"testing"
)

const testedTime = 24

func randomNames(r *rand.Rand) map[netip.Prefix][]Assignment {
	byPrefix := map[netip.Prefix][]Assignment{}
	for range 12 {
		var list []Assignment
		for from := r.Int64N(8); from < testedTime; {
			until := from + 1 + r.Int64N(8)
			list = append(list, Assignment{[]string{"Acme", "Bolt", "Crux"}[r.IntN(3)], Period{from, until}})
			from = until + r.Int64N(2)*r.Int64N(8)
		}
		if r.IntN(4) == 0 {
			list = []Assignment{{"Pool", Always}}
		}
		byPrefix[randomPrefix(r)] = list
	}
	return byPrefix
}

func searchEveryName(byPrefix map[netip.Prefix][]Assignment, addr netip.Addr, at int64) (name string) {
	longest := -1
	for prefix, list := range byPrefix {
		for _, a := range list {
			if prefix.Contains(addr) && prefix.Bits() > longest && a.From <= at && at < a.Until {
				name = a.Name
				longest = prefix.Bits()
			}
		}
	}
	return name
}

func TestNamesInTimeEqualASearchOfEveryLine(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 4))
	verdicts := map[Truth]int{}
	for range 200 {
		byPrefix := randomNames(r)
		d := Directory{Names: NewNames(byPrefix)}
		for range 20 {
			addr, from := randomAddr(r), r.Int64N(testedTime)
			name, until := d.NameAt(addr, from)
			if until <= from {
				t.Fatalf("the name at %d holds until %d", from, until)
			}
			for at := from; at < min(until, 2*testedTime); at++ {
				want := searchEveryName(byPrefix, addr, at)
				if name != want {
					t.Fatalf("%v is %q from %d until %d, but %q at %d", addr, name, from, until, want, at)
				}
			}

			period := Period{from, from + 1 + r.Int64N(6)}
			for asked, spelled := range map[string]string{"ACME": "Acme", "pool": "Pool", "": ""} {
				least, most := Yes, No
				for at := period.From; at < period.Until; at++ {
					has := truthOf(searchEveryName(byPrefix, addr, at) == spelled)
					least, most = min(least, has), max(most, has)
				}
				want := (least + most) / 2
				got := d.Names.has(addr, asked, period)
				if got != want {
					t.Fatalf("whether %v is %q in %v is %v, want %v", addr, asked, period, got, want)
				}
				verdicts[got]++
			}
		}
	}
	if len(verdicts) != 3 {
		t.Errorf("the test has met only the verdicts %v", verdicts)
	}
}

func TestWithoutNamesNothingEverHasOne(t *testing.T) {
	name, until := new(Directory).NameAt(netip.MustParseAddr("192.0.2.1"), 5)
	if name != "" || until != math.MaxInt64 {
		t.Errorf("got %q until %d", name, until)
	}
}

func TestALabelHasEachNameOfItsTime(t *testing.T) {
	host := netip.MustParsePrefix("192.0.2.1/32")
	names := NewNames(map[netip.Prefix][]Assignment{host: {{"Acme", Period{10, 20}}, {"Acme", Period{20, 30}}, {"Bolt", Period{30, 40}}, {"Crux", Period{40, 50}}}})
	for want, periods := range map[string][]Period{
		"":                                  {{0, 10}},
		"Acme":                              {{10, 30}},
		"no name, then Acme":                {{9, 11}},
		"Acme, then Bolt":                   {{10, 31}},
		"Acme, then Crux":                   {{10, 20}, {40, 50}},
		"no name, and 3 changes later Crux": {{0, 50}},
	} {
		got := names.Label(host.Addr(), periods...)
		if got != want {
			t.Errorf("%v has the label %q, want %q", periods, got, want)
		}
	}
}

// BenchmarkNameAt has 1,000 addresses, each with a new name every minute for some hours.
func BenchmarkNameAt(b *testing.B) {
	const addresses, minute = 1000, 60e9
	for _, minutes := range []int64{1, 1000} {
		b.Run(fmt.Sprint(addresses*minutes, " names"), func(b *testing.B) {
			addr := func(i int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)}) }
			byPrefix := map[netip.Prefix][]Assignment{}
			for i := range addresses {
				prefix := netip.PrefixFrom(addr(i), 32)
				for m := range minutes {
					byPrefix[prefix] = append(byPrefix[prefix], Assignment{fmt.Sprint("pod-", i, "-", m), Period{m * minute, (m + 1) * minute}})
				}
			}
			d := Directory{Names: NewNames(byPrefix)}
			for i := 0; b.Loop(); i++ {
				d.NameAt(addr(i%addresses), int64(i/addresses)%minutes*minute)
			}
		})
	}
}
