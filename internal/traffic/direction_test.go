package traffic

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/sketchtap/sketchtap/packet"
)

// randomAddr draws from few addresses, so that prefixes nest and touch.
func randomAddr(r *rand.Rand) netip.Addr {
	pick := func() byte { return []byte{0, 1, 128, 255}[r.IntN(4)] }
	if r.IntN(2) == 0 {
		return netip.AddrFrom4([4]byte{pick(), pick(), 0, pick()})
	}
	return netip.AddrFrom16([16]byte{0: pick(), 7: pick(), 8: pick(), 15: pick()})
}

func randomPrefix(r *rand.Rand) netip.Prefix {
	addr := randomAddr(r)
	return netip.PrefixFrom(addr, r.IntN(addr.BitLen()+1)).Masked()
}

func TestDirectionEqualsASearchOfEveryPrefix(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	seen := map[string]int{}
	for range 500 {
		var d Directory
		for range 1 + r.IntN(20) {
			d.Own = append(d.Own, randomPrefix(r))
		}
		d = d.Indexed()
		isOwn := func(addr netip.Addr) bool {
			return slices.ContainsFunc(d.Own, func(p netip.Prefix) bool { return p.Contains(addr) })
		}
		for range 50 {
			src, dst := randomAddr(r), randomAddr(r)
			want := map[[2]bool]string{{false, false}: "transit", {false, true}: "in", {true, false}: "out", {true, true}: "internal"}[[2]bool{isOwn(src), isOwn(dst)}]
			got := DirectionNames[d.directionOf(&packet.Key{Src: src.As16(), Dst: dst.As16()})]
			if got != want {
				t.Fatalf("with %v, %v to %v is %s, want %s", d.Own, src, dst, got, want)
			}
			seen[got]++
		}
	}
	if len(seen) != len(DirectionNames) {
		t.Errorf("the test has tried only %v", seen)
	}
}

func TestOwnPrefixesAreAccountedThenNamedThenProtected(t *testing.T) {
	list := func(text string) []netip.Prefix { return []netip.Prefix{netip.MustParsePrefix(text)} }
	accounted, named, protected := list("10.1.0.0/16"), list("10.2.0.0/16"), list("10.3.0.0/16")
	for want, d := range map[netip.Prefix]Directory{
		accounted[0]: {Own: accounted, Named: named, Protected: protected},
		named[0]:     {Named: named, Protected: protected},
		protected[0]: {Protected: protected},
	} {
		d = d.Indexed()
		for _, prefix := range slices.Concat(accounted, named, protected) {
			isIn := d.directionOf(&packet.Key{Dst: prefix.Addr().As16()}) == In
			if isIn != (prefix == want) {
				t.Errorf("where %v is our own, traffic to %v is inbound: %v", want, prefix, isIn)
			}
		}
	}
}

func TestDirectionIsRefusedWithoutPrefixesOrAddresses(t *testing.T) {
	known := Directory{Own: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}}.Indexed()
	for _, c := range []struct {
		directory Directory
		key       packet.KeyKind
		cause     string
	}{
		{Directory{}.Indexed(), packet.FiveTuple, "give --account, --names or --protect"},
		{known, packet.Source, "--key src"},
		{known, packet.Destination, "--key dst"},
		{known, packet.Pair, ""},
	} {
		for _, s := range []Selection{
			{Group: "direction", Filter: Filter{Directory: c.directory}},
			{Group: "flow", Filter: Filter{Directory: c.directory, Expression: &Expression{Test: HasDirection}}},
		} {
			_, err := NewGrouper(&s, c.key)
			if (err == nil) != (c.cause == "") || err != nil && !strings.Contains(err.Error(), c.cause) {
				t.Errorf("the group %s with --key %v gives %v, want %q", s.Group, c.key, err, c.cause)
			}
		}
	}
}
