package vector_test

import (
	"encoding/json"
	"math/rand/v2"
	"net/netip"
	"testing"

	"github.com/sketchtap/sketchtap/internal/detect/flowspec"
	"github.com/sketchtap/sketchtap/internal/detect/vector"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/query/filter"
)

var victim = netip.MustParsePrefix("192.0.2.80/32")

// cluster draws samples whose fields are each fixed, narrow or random.
func cluster(r *rand.Rand, before bool) (samples []vector.Sample) {
	field := func(limit int) func() int {
		start, width := r.IntN(2)*r.IntN(limit), []int{1, 1, 5, limit}[r.IntN(4)]
		return func() int { return (start + r.IntN(width)) % limit }
	}
	host, proto, from, to, flags, length := field(1<<16), field(256), field(1<<16), field(1<<16), field(256), field(1500)
	if r.IntN(4) > 0 {
		fixed := []int{6, 17}[r.IntN(2)]
		proto = func() int { return fixed }
	}
	rate := float64(1 + r.IntN(100))
	s := vector.Sample{
		KnowsFlags: r.IntN(5) > 0, KnowsLength: r.IntN(5) > 0, KnowsFragment: r.IntN(5) > 0,
		Rate: rate, Variance: rate * rate / float64(1+r.IntN(2)*r.IntN(100)), Before: before, Uncounted: before && r.IntN(5) == 0,
	}
	s.Fragment = r.IntN(6) == 0
	for range 1 + r.IntN(2)*r.IntN(100) {
		number := host()
		s.Src = netip.AddrFrom4([4]byte{198, 18, byte(number >> 8), byte(number)}).As16()
		s.Dst = victim.Addr().As16()
		s.Proto = uint8(proto())
		s.SrcPort, s.DstPort = uint16(from()), uint16(to())
		s.Flags = flowspec.Flags(flags())
		s.Length = uint16(length())
		samples = append(samples, s)
	}
	return samples
}

func TestAnySamplesGiveAValidDescription(t *testing.T) {
	seeds := uint64(2000)
	if testing.Short() {
		seeds = 40
	}
	for seed := range seeds {
		r := rand.New(rand.NewPCG(27, seed))
		e := vector.Evidence{Victim: victim, HasHistory: r.IntN(4) > 0, ByBits: r.IntN(2) == 0, IsCalm: func(packets, _ float64) bool { return packets < 1000 }}
		for range 1 + r.IntN(8) {
			e.Samples = append(e.Samples, cluster(r, false)...)
		}
		hasUsual := e.HasHistory && r.IntN(4) > 0
		for i := r.IntN(4); hasUsual && i >= 0; i-- {
			e.Samples = append(e.Samples, cluster(r, true)...)
		}
		found := vector.Describe(e)
		_, unwritable := json.Marshal(found)
		_, mistake := filter.Parse(found.Match.Filter(flowspec.Framing{}))
		refusal := found.Match.Check(victim, false)
		if unwritable != nil || mistake != nil || refusal != nil || len(found.Match) == 0 || (found.UsualShare != nil) != hasUsual {
			t.Fatalf("seed %d gives %+v: %v, %v, %v", seed, found, unwritable, mistake, refusal)
		}
		for _, share := range []*interval.Estimate{found.AttackShare, found.UsualShare} {
			if share != nil && (share.Low < 0 || share.Low > share.Value || share.Value > share.High || share.High > 1) {
				t.Fatalf("seed %d gives the share %+v", seed, share)
			}
		}
	}
}

// NetFlow gives a connection's flags all together, so it cannot say how many of its packets were SYNs.
func TestUnknownFlagsWidenTheUsualShare(t *testing.T) {
	e := vector.Evidence{Victim: victim, HasHistory: true}
	for i := range 600 {
		s := vector.Sample{KnowsFlags: i >= 100, KnowsFragment: true, Rate: 1, Variance: 1, Before: i < 100}
		s.Src = netip.AddrFrom4([4]byte{198, 18, byte(i >> 8), byte(i)}).As16()
		s.Dst = victim.Addr().As16()
		s.Proto = 6
		s.SrcPort, s.DstPort = uint16(2000+i%100*7+i/100), 443
		s.Flags = map[bool]flowspec.Flags{true: flowspec.ACK, false: flowspec.SYN}[s.Before]
		e.Samples = append(e.Samples, s)
	}
	found := vector.Describe(e)
	if found.Kind != "SYN flood" || found.UsualShare.High < 0.9 || found.AttackShare.Low < 0.9 {
		t.Errorf("%+v takes %+v and %+v", found, found.AttackShare, found.UsualShare)
	}
}

func TestAMatchChangesOnlyWithTheAttack(t *testing.T) {
	r := rand.New(rand.NewPCG(27, 2))
	describe := func(previous flowspec.Match, shortest int) flowspec.Match {
		e := vector.Evidence{Victim: victim, HasHistory: true, Previous: previous}
		for i := range 400 {
			s := vector.Sample{KnowsFlags: true, KnowsLength: true, KnowsFragment: true, Rate: 1, Variance: 1, Before: i < 50}
			s.Src = netip.AddrFrom4([4]byte{198, 18, byte(i >> 8), byte(i)}).As16()
			s.Dst = victim.Addr().As16()
			s.Proto = 17
			s.SrcPort, s.DstPort = uint16(r.Uint32()), 443
			s.Length = uint16(shortest + r.IntN(500))
			if i < 100 {
				s.Length = uint16(50 + r.IntN(200))
			}
			e.Samples = append(e.Samples, s)
		}
		return vector.Describe(e).Match
	}
	first := describe(nil, 900)
	same, changed := describe(first, 800), describe(first, 300)
	if same.Tcpdump() != first.Tcpdump() || changed.Tcpdump() == first.Tcpdump() {
		t.Errorf("%+v becomes %+v, and for shorter packets %+v", first, same, changed)
	}
}
