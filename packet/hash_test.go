package packet

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"net/netip"
	"testing"

	"github.com/sketchtap/sketchtap/aroma"
)

// Stored Reports depend on these bits. They were computed from docs/formats.md alone.
func TestHashesAreFrozen(t *testing.T) {
	eachVector(t, func(t *testing.T, vector string) {
		batch := measure(t, ParserOptions{Vector: vector}, Ethernet,
			build(ethernet(etherIPv4), ipv4(protoTCP), tcp(), payload),
			build(ethernet(etherIPv6), ipv6(protoUDP), udp(), payload))
		for row, want := range [][3]uint64{
			{0x6c6cee4024a9eb98, 0x7fc8e316984b6b2, 0x8568488efecb8fbf},
			{0x352a0cf0edf9ff1f, 0xffcbfef610bcc9e, 0x48a946899884647c},
		} {
			if got := [3]uint64{batch.Flow[row], batch.Pair[row], batch.Identity[row]}; got != want {
				t.Errorf("row %d: got %#x, want %#x", row, got, want)
			}
		}
	})
}

func TestEveryKeyBitReachesEveryHashBit(t *testing.T) {
	const trials = 2000
	r := rand.New(rand.NewPCG(1, 1))
	hasher, _ := NewHasher(HasherOptions{})
	hash := func(b *[37]byte) uint64 {
		return hasher.FlowHash(Key{
			Src: Addr(b[:16]), Dst: Addr(b[16:32]), SrcPort: be16(b[32:]), DstPort: be16(b[34:]), Proto: b[36],
		})
	}
	for in := range 37 * 8 {
		var flips [64]int
		for range trials {
			var key [37]byte // sparse, as real keys are
			binary.BigEndian.PutUint32(key[12:], r.Uint32())
			before := hash(&key)
			key[in/8] ^= 1 << (in % 8)
			changed := before ^ hash(&key)
			for out := range flips {
				flips[out] += int(changed >> out & 1)
			}
		}
		for out, count := range flips {
			if math.Abs(float64(count)/trials-0.5) > 0.06 { // over five standard deviations
				t.Errorf("key bit %d flips hash bit %d in %d of %d trials", in, out, count, trials)
			}
		}
	}
}

// Linear hashes miscount just this traffic by up to 90%.
func TestConsecutiveValuesAreCountedAsRandomOnesWouldBe(t *testing.T) {
	const items, slots, seeds = 1 << 16, 1024, 24
	v4 := build(ethernet(etherIPv4), ipv4(protoTCP), tcp(), payload)
	v6 := build(ethernet(etherIPv6), ipv6(protoUDP), udp(), payload)
	flow := func(b *Batch) []uint64 { return b.Flow[:] }
	pair := func(b *Batch) []uint64 { return b.Pair[:] }
	identity := func(b *Batch) []uint64 { return b.Identity[:] }
	parser, _ := NewParser(ParserOptions{})
	for _, c := range []struct {
		name      string
		frame     []byte
		high, low int // where the counter's two bytes go
		column    func(*Batch) []uint64
	}{
		{"IPv4 destinations", v4, 32, 33, pair},
		{"IPv4 sources", v4, 28, 29, flow},
		{"IPv4 /24s", v4, 31, 32, pair},
		{"sources by destinations", v4, 29, 33, pair},
		{"IPv6 hosts", v6, 52, 53, pair},
		{"IPv6 subnets", v6, 44, 45, flow},
		{"destination ports", v4, 36, 37, flow},
		{"addresses by ports", v4, 33, 35, flow},
		{"IP ids", v4, 18, 19, identity},
		{"sequence numbers", v4, 40, 41, identity},
	} {
		var sum, squares float64
		for seed := range uint64(seeds) {
			hasher, _ := NewHasher(HasherOptions{Seed: seed})
			sample, burst, batch := aroma.New[struct{}](slots), &Burst{}, &Batch{}
			for range MaxBurst {
				burst.Add(with(c.frame, 0), 100)
			}
			for n := range items {
				frame := burst.Frame(n % MaxBurst)
				frame[c.high], frame[c.low] = byte(n>>8), byte(n)
				if n%MaxBurst == MaxBurst-1 {
					parser.Parse(burst, batch)
					hasher.Hash(batch)
					for _, hash := range c.column(batch) {
						sample.Offer(hash)
					}
				}
			}
			deviations := (sample.Count().Value/items - 1) * math.Sqrt(slots)
			sum, squares = sum+deviations, squares+deviations*deviations
		}
		if mean, rms := sum/seeds, math.Sqrt(squares/seeds); math.Abs(mean) > 0.7 || rms > 1.5 {
			t.Errorf("%s: in standard errors, the mean is %.2f and the RMS %.2f; want 0 and 1", c.name, mean, rms)
		}
	}
}

func TestKeyKindsHashOnlyTheirFields(t *testing.T) {
	a, b := netip.MustParseAddr("10.0.0.1").As16(), netip.MustParseAddr("10.0.0.2").As16()
	base := Key{Src: a, Dst: a, SrcPort: 1}
	for kind, want := range map[KeyKind][3]bool{
		FiveTuple: {true, true, true}, Pair: {true, true, false}, Source: {true, false, false}, Destination: {false, true, false},
	} {
		hasher, _ := NewHasher(HasherOptions{Key: kind})
		for i, other := range []Key{{Src: b, Dst: a, SrcPort: 1}, {Src: a, Dst: b, SrcPort: 1}, {Src: a, Dst: a, SrcPort: 2}} {
			if differs := hasher.FlowHash(base) != hasher.FlowHash(other); differs != want[i] {
				t.Errorf("key %v: %v and %v differ: %v", kind, base, other, differs)
			}
		}
	}
}
