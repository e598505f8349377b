package packet

import (
	"encoding/binary"
	"hash/crc32"
	"math"
	"math/rand/v2"
	"runtime"
	"testing"

	"github.com/sketchtap/sketchtap/aroma"
)

func plainCRCs(b []byte) uint64 {
	return uint64(crc32.ChecksumIEEE(b))<<32 | uint64(crc32.Checksum(b, crc32.MakeTable(crc32.Castagnoli)))
}

func TestCRCTablesEqualTheDefinition(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	hasher, _ := NewHasher(HasherOptions{Family: CRC, Seed: 5})
	tables, batch := Substitutions(5), &Batch{Count: MaxBurst}
	for i := range MaxBurst {
		for column := range batch.words {
			batch.words[column][i] = random.Uint64() * random.Uint64N(2)
		}
	}
	hasher.Hash(batch)
	for i := range MaxBurst {
		for words, got := range map[int]uint64{4: batch.Pair[i], 5: batch.Flow[i], 8: batch.Identity[i]} {
			var record [64]byte
			for column := range words {
				binary.LittleEndian.PutUint64(record[8*column:], batch.words[column][i])
			}
			message := binary.BigEndian.AppendUint64(make([]byte, 8), plainCRCs(record[:]))
			for j, table := range tables {
				binary.BigEndian.PutUint16(message[2*j:], table[message[8+j]])
			}
			if want := plainCRCs(message); got != want {
				t.Fatalf("row %d, %d words: got %#x, want %#x", i, words, got, want)
			}
		}
	}
}

func TestCRCFamilyCountsWhatPlainCRCsCannot(t *testing.T) {
	if testing.Short() && runtime.GOARCH != "amd64" {
		t.Skip("it is slow under emulation; make test-long runs it")
	}
	const slots, seeds = 16384, 4
	var worst, worstPlain float64
	for name, key := range map[string]func(n int) Key{
		"addresses": func(n int) Key { return Key{Dst: Addr{10: 0xFF, 0xFF, 10, byte(n >> 16), byte(n >> 8), byte(n)}} },
		"IPv6":      func(n int) Key { return Key{Src: Addr{0: 0x20, 13: byte(n >> 16), byte(n >> 8), byte(n)}} },
		"ports":     func(n int) Key { return Key{SrcPort: uint16(n >> 16), DstPort: uint16(n), Proto: 6} },
	} {
		for _, count := range []int{5000, 1 << 14, 1 << 16, 300_000, 1 << 20} {
			errorOf := func(hash func(Key) uint64) float64 {
				sample := aroma.New[struct{}](slots)
				for n := range count {
					sample.Offer(hash(key(n)))
				}
				return math.Abs(sample.Count().Value/float64(count) - 1)
			}
			worstPlain = max(worstPlain, errorOf(func(k Key) uint64 {
				record, _ := binary.Append(nil, binary.LittleEndian, keyRow(k))
				return plainCRCs(record)
			}))
			for seed := range uint64(seeds) {
				hasher, _ := NewHasher(HasherOptions{Family: CRC, Seed: seed})
				if worst = max(worst, errorOf(hasher.FlowHash)); worst > 0.05 {
					t.Fatalf("%d %s with seed %d are off by %.3f", count, name, seed, worst)
				}
			}
		}
	}
	t.Logf("at worst off by %.1f%%, and two plain CRCs by %.0f%%", 100*worst, 100*worstPlain)
	if worstPlain < 0.2 {
		t.Error("this traffic does not show the fault of plain CRCs")
	}
}
