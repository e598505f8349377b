package dataplane

import (
	"math/bits"

	"github.com/sketchtap/sketchtap/internal/base/hugemem"
	"github.com/sketchtap/sketchtap/internal/base/rng"
)

// hostTable gives hosts their counters as they come, while there is room. None leaves within an epoch, so each count is whole.
type hostTable struct {
	hosts []address
	used  bitset
	room  int
	seed  uint64
}

func newHostTable(room int, seed uint64) hostTable {
	t := hostTable{hosts: make([]address, 2*room), used: newBitset(2 * room), room: room, seed: seed}
	hugemem.Reserve(t.hosts)
	return t
}

// place returns the host's index, or -1 if it is new and there is no room.
func (t *hostTable) place(host address) int {
	at, _ := bits.Mul64(rng.Mix(rng.Mix(host.high+t.seed)+host.low), uint64(len(t.hosts)))
	i := int(at)
	for t.used.has(i) {
		if t.hosts[i] == host {
			return i
		}
		i++
		if i == len(t.hosts) {
			i = 0
		}
	}
	if t.room == 0 {
		return -1
	}
	t.room--
	t.used.add(i)
	t.hosts[i] = host
	return i
}

func (t *hostTable) reset() {
	clear(t.used)
	t.room = len(t.hosts) / 2
}

type bitset []uint64

func newBitset(size int) bitset { return make(bitset, (size+63)/64) }

func (b bitset) has(i int) bool { return b[uint(i)/64]>>(uint(i)%64)&1 != 0 }
func (b bitset) add(i int)      { b[uint(i)/64] |= 1 << (uint(i) % 64) }
func (b bitset) remove(i int)   { b[uint(i)/64] &^= 1 << (uint(i) % 64) }

// next is the first member from i on, or -1.
func (b bitset) next(i int) int {
	for word := i / 64; word < len(b); word++ {
		rest := b[word] >> (uint(i) % 64)
		if rest != 0 {
			return i + bits.TrailingZeros64(rest)
		}
		i = (word + 1) * 64
	}
	return -1
}
