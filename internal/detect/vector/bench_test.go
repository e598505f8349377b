package vector_test

import (
	"math/rand/v2"
	"net/netip"
	"testing"

	"github.com/sketchtap/sketchtap/internal/detect/vector"
)

// BenchmarkDescribe has as many samples as a detector keeps, of a UDP flood that only its length tells from the usual traffic.
func BenchmarkDescribe(b *testing.B) {
	r := rand.New(rand.NewPCG(27, 1))
	e := vector.Evidence{Victim: victim, HasHistory: true}
	for i := range 2000 {
		s := vector.Sample{KnowsFlags: true, KnowsLength: true, KnowsFragment: true, Rate: 10, Variance: 100}
		s.Src = netip.AddrFrom4([4]byte{198, 18, byte(r.Uint32()), byte(r.Uint32())}).As16()
		s.Dst = victim.Addr().As16()
		s.Proto = 17
		s.SrcPort, s.DstPort = uint16(r.Uint32()), 443
		s.Length = 1400
		if i%2 == 0 {
			s.Before = true
			s.Rate = 1
			s.Variance = 1
			s.Length = uint16(50 + r.IntN(1200))
		}
		e.Samples = append(e.Samples, s)
	}
	for b.Loop() {
		vector.Describe(e)
	}
}
