package dpdk

import (
	"cmp"
	"fmt"
	"math/bits"
	"time"
)

const (
	usualMTU = 1500
	// jumboMTU makes frames of 9,728 bytes, the most that Intel's NICs take and more than switches send.
	jumboMTU      = 9702
	leastJumboMTU = 9000
	leastHeaders  = 14 + 4             // Ethernet and its checksum
	mostHeaders   = leastHeaders + 2*4 // and two tags
	smallBuffer   = 2048
	bufferUnit    = 1024 // in which NICs are told a buffer's size

	usualRxRing, usualTxRing = 4096, 2048
	poolCache                = 512
	burstSize                = 128
)

// capabilities are what a driver says of a port.
type capabilities struct {
	driver             string
	maxMTU, maxFrame   int
	rxQueues, txQueues int
	rx, tx             ringLimits
	scatter            bool
	rss                rssTypes
}

type ringLimits struct{ least, most, multiple int }

// fit returns the allowed size that is nearest below the wish, if there is one.
func (l ringLimits) fit(wish int, powerOfTwo bool) int {
	size := min(wish, l.most)
	if size -= size % max(l.multiple, 1); powerOfTwo && size > 0 {
		size = 1 << (bits.Len(uint(size)) - 1)
	}
	return max(size, l.least, l.multiple, 1)
}

// plan is one way to set a port up.
type plan struct {
	mtu      int // 0 leaves it to the driver
	buffer   int // bytes of a frame that an mbuf holds
	scatter  bool
	rxQueues int
	txQueues int
	rxRing   int
	txRing   int
	holds    int // frames that a queue can keep waiting; 0 if unknown
	mbufs    int
	rss      rssTypes
	blind    bool // frames may be lost that no counter has
	warnings []string
}

// plansFor lists the ways to set up a port, best first.
//
// The best has buffers that hold a jumbo frame whole. Scattering frames over small buffers takes
// less memory, but most drivers then leave their vector code, and some need far more descriptors.
func plansFor(c capabilities, o Options) ([]plan, error) {
	t, queues := drivers[c.driver], max(o.Queues, 1)
	largest := min(c.maxMTU, c.maxFrame-leastHeaders)
	switch {
	case queues > c.rxQueues:
		return nil, fmt.Errorf("%s has at most %d receive queues here, not %d", c.driver, c.rxQueues, queues)
	case o.Forward && queues > c.txQueues:
		return nil, fmt.Errorf("%s has at most %d transmit queues here, and forwarding needs %d", c.driver, c.txQueues, queues)
	case t.evenQueues && queues&(queues-1) != 0:
		return nil, fmt.Errorf("%s needs a number of queues that is a power of two, not %d", c.driver, queues)
	case o.MTU > largest:
		return nil, fmt.Errorf("%s has an MTU of at most %d here, not %d", c.driver, largest, o.MTU)
	}

	// Many drivers cannot start without a transmit queue for each receive queue.
	base := plan{rxQueues: queues, txQueues: min(queues, c.txQueues), buffer: smallBuffer}
	base.rxRing, base.txRing = c.rx.fit(cmp.Or(o.Descriptors, usualRxRing), t.powerOfTwo), c.tx.fit(usualTxRing, t.powerOfTwo)
	if o.Descriptors != 0 && base.rxRing != o.Descriptors {
		base.warn("%s cannot have rings of %d descriptors, so they have %d", c.driver, o.Descriptors, base.rxRing)
	}
	if queues > 1 {
		if base.rss = c.rss & wantedRSS; base.rss == 0 && !t.virtual {
			base.warn("%s offers no RSS here, so all frames may arrive on one queue", c.driver)
		}
	}

	mtu := cmp.Or(o.MTU, min(largest, jumboMTU))
	whole, scattered, small := base, base, base
	whole.mtu, whole.buffer = mtu, max(smallBuffer, (mtu+mostHeaders+bufferUnit-1)/bufferUnit*bufferUnit)
	scattered.mtu, scattered.scatter = mtu, true
	if t.jumboNeedsHost && o.MTU == 0 { // the buffers stay large, because the host's MTU decides what arrives
		whole.mtu, scattered.mtu = usualMTU, usualMTU
		whole.warn("jumbo frames arrive only if the physical function's MTU allows them; then give the same --mtu here")
	}

	plans := []plan{whole}
	switch {
	case t.virtual && o.MTU == 0 && c.scatter && mtu > usualMTU:
		plans = []plan{scattered}
	case t.virtual && o.MTU == 0:
		plans = []plan{small}
	case whole.buffer > smallBuffer && c.scatter:
		plans = append(plans, scattered)
	case whole.buffer > smallBuffer && o.MTU == 0:
		small.mtu = usualMTU
		small.warn("frames beyond an MTU of %d are not received", usualMTU)
		plans = append(plans, small)
	}
	for i := range plans {
		p := &plans[i]
		p.blind = t.hidesLong && p.mtu < min(largest, leastJumboMTU)
		p.sizePool(t, o)
	}
	return plans, nil
}

func (p *plan) warn(format string, values ...any) {
	p.warnings = append(p.warnings[:len(p.warnings):len(p.warnings)], fmt.Sprintf(format, values...))
}

func (p *plan) sizePool(t traits, o Options) {
	rings, segments := 1+t.extraRings, 1
	if p.holds = p.rxRing; p.scatter {
		rings, segments = rings+t.scatterRings, (p.mtu+mostHeaders+p.buffer-1)/p.buffer
	}
	if p.scatter && t.scatterAlways {
		p.holds >>= bits.Len(uint(segments - 1))
	}
	// A thread's cache grows to one and a half times its size. A driver refills while we hold a burst.
	const cached = poolCache * 3 / 2
	each := rings*p.rxRing + cached + 2*burstSize*segments
	if o.Forward {
		each += usualTxRing // the most that the other port's ring has
	}
	needed := p.rxQueues*each + cached // and the cache of the thread that starts the port
	if t.virtual {                     // net_pcap keeps a looped capture in the pool
		p.holds, needed = 0, 1<<bits.Len(uint(p.rxQueues*(p.rxRing+usualTxRing+2*poolCache+burstSize)))-1
	}
	if p.mbufs = cmp.Or(o.Mbufs, needed); p.mbufs < needed && !t.virtual {
		p.warn("%d mbufs are fewer than the %d that the rings and caches can take, so frames may be lost", p.mbufs, needed)
	}
}

// napFor is how long an idle worker may sleep, if its ring lasts so long at line rate. It leaves
// half of the ring for catching up.
func napFor(lasts time.Duration) time.Duration {
	const longest, shortest, waking = 50 * time.Microsecond, 10 * time.Microsecond, 30 * time.Microsecond
	switch nap := min(longest, lasts/2-waking); {
	case lasts == 0: // a virtual port
		return longest
	case nap < shortest:
		return 0
	default:
		return nap
	}
}
