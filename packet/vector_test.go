package packet

import (
	"math/rand/v2"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/sketchtap/sketchtap/internal/base/simd"
)

// reference runs the general parser alone.
func reference(parser *Parser, burst *Burst) *Batch {
	batch := &Batch{Count: burst.Count}
	for i := range burst.Count {
		batch.Bytes += uint64(burst.Wire[i])
		batch.IPBytes += uint64(burst.Wire[i])
		parser.parseFrame(burst, batch, i)
	}
	return batch
}

func checkAllPaths(t *testing.T, burst *Burst, options ParserOptions, kind KeyKind) {
	t.Helper()
	for _, level := range simd.Supported() {
		options.Vector = level.String()
		parser, _ := NewParser(options)
		hasher, _ := NewHasher(HasherOptions{Seed: 5, Key: kind, Vector: options.Vector})
		portable, _ := NewHasher(HasherOptions{Seed: 5, Key: kind, Vector: "portable"})
		got, want := &Batch{}, reference(parser, burst)
		parser.Parse(burst, got)
		hasher.Hash(got)
		portable.Hash(want)

		counts := func(b *Batch) [5]uint64 {
			return [5]uint64{uint64(b.Count), uint64(b.NonIP), uint64(b.Malformed), b.Bytes, b.IPBytes}
		}
		if counts(got) != counts(want) {
			t.Fatalf("%v: counts %v, want %v", level, counts(got), counts(want))
		}
		for i := range burst.Count {
			for word := range wordCount {
				if got.words[word][i] != want.words[word][i] {
					t.Fatalf("%v: word %d is %#x, want %#x, for %x", level, word, got.words[word][i], want.words[word][i], burst.Frame(i))
				}
			}
			if got.Flow[i] != want.Flow[i] || got.Pair[i] != want.Pair[i] || got.Identity[i] != want.Identity[i] {
				t.Fatalf("%v: the hashes differ for %x", level, burst.Frame(i))
			}
			if got.IsIP(i) && got.Flow[i] != hasher.FlowHash(kind.Narrow(got.Key(i))) {
				t.Fatalf("%v: FlowHash disagrees for %v", level, got.Key(i))
			}
		}
	}
}

// fenced gives pages that each lie between two unmapped ones.
func fenced(t testing.TB, count int) [][]byte {
	t.Helper()
	size := os.Getpagesize()
	memory, err := unix.Mmap(-1, 0, (2*count+1)*size, unix.PROT_NONE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = unix.Munmap(memory) })
	pages := make([][]byte, count)
	for i := range pages {
		pages[i] = memory[(2*i+1)*size:][:size]
		if err := unix.Mprotect(pages[i], unix.PROT_READ|unix.PROT_WRITE); err != nil {
			t.Fatal(err)
		}
	}
	return pages
}

func TestFastPathsEqualTheGeneralParserAndStayInsideFrames(t *testing.T) {
	r, pages := rand.New(rand.NewPCG(1, 2)), fenced(t, MaxBurst)
	burst := &Burst{}
	for round := range 3000 {
		burst.Count = 0 // the rows behind the count keep their old frames
		for i := range r.IntN(MaxBurst + 1) {
			frame := randomFrame(r)
			for round%3 == 0 && (len(frame) < 44 || frame[12] != 8 || frame[13] != 0) { // a group of these has its own code
				frame = randomFrame(r)
			}
			place := pages[i][len(pages[i])-len(frame):]
			if round%4 == 0 {
				place = pages[i][:len(frame)]
			}
			copy(place, frame)
			burst.Add(place, r.Uint32())
		}
		checkAllPaths(t, burst, ParserOptions{Decap: round%5 == 0}, KeyKind(round%4))
	}
}

func TestFastPathsTakeCommonFrames(t *testing.T) {
	burst := &Burst{}
	for _, frame := range [][]byte{
		build(ethernet(etherIPv4), ipv4(protoTCP), tcp()),
		build(ethernet(etherIPv4), ipv4(protoUDP), udp(), payload),
		build(ethernet(etherVLAN), raw(0, 1, 0x86, 0xDD), ipv6(protoTCP), tcp(), payload),
		build(ethernet(etherIPv6), ipv6(protoUDP), udp(), payload),
		build(ethernet(etherMPLS), raw(0, 0, 1, 9), ipv4(protoUDP), udp(), payload),
		// Not for AVX-512, which leaves a burst with many of these to AVX2 the next time:
		build(ethernet(etherIPv4), ipv4(protoICMP), payload),
		build(ethernet(etherQinQ), raw(0, 1, 0x81, 0, 0, 2, 8, 0), ipv4(protoUDP), udp(), payload),
		build(ethernet(etherPPPoE), raw(0x11, 0, 0, 1, 0, 99, 0, 0x57), ipv6(protoUDP), udp(), payload),
		build(ethernet(etherIPv6), ipv6(protoDestOptions), raw(protoUDP, 0, 0, 0, 0, 0, 0, 0), udp(), payload),
	} {
		burst.Add(frame, 100)
	}
	const all = 1<<9 - 1
	eachVector(t, func(t *testing.T, vector string) {
		parser, _ := NewParser(ParserOptions{Vector: vector})
		var first, second rowSet
		if batch := new(Batch); vector == "portable" {
			first[0] = all &^ parseScalar(burst, batch, 0, all)
			second = first
		} else {
			parser.parseVector(burst, batch, &first)
			parser.parseVector(burst, batch, &second)
		}
		if first[0]&0b11111 != 0b11111 || second != (rowSet{all}) {
			t.Errorf("the fast path took rows %b, and then %b", first[0], second[0])
		}
	})
}

func FuzzFrame(f *testing.F) {
	r := rand.New(rand.NewPCG(3, 4))
	for range 50 {
		f.Add(randomFrame(r), uint8(0))
	}
	for _, c := range frameCases() {
		f.Add(c.frame, uint8(c.link))
	}
	for _, c := range tunnelCases() {
		f.Add(c.frame, uint8(128))
	}
	page := fenced(f, 1)[0]
	f.Fuzz(func(t *testing.T, frame []byte, mode uint8) {
		frame = frame[:min(len(frame), len(page))]
		place := page[len(page)-len(frame):]
		copy(place, frame)
		burst := &Burst{Link: Link(mode%128) % linkCount}
		for range 9 { // a whole group, and the start of another
			burst.Add(place, uint32(len(frame)))
		}
		checkAllPaths(t, burst, ParserOptions{Decap: mode >= 128}, FiveTuple)
		parser, _ := NewParser(ParserOptions{Decap: mode >= 128})
		if batch := reference(parser, burst); batch.IsIP(0) {
			parser.Describe(burst, batch, 0, new(Details))
		} else if _, named := burst.EtherType(0); named && batch.NonIP == 0 {
			t.Errorf("a malformed frame has an EtherType")
		}
	})
}
