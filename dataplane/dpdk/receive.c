//go:build dpdk

#include <string.h>
#include <time.h>

#include <rte_cycles.h>
#include <rte_ethdev.h>

#include "shim.h"

#define EMPTY_POLLS_BEFORE_NAP 4096

// forward waits up to a millisecond for room, so that a stuck peer cannot stop the measuring.
static uint16_t forward(struct st_queue *queue, struct rte_mbuf **mbufs, uint16_t count)
{
	uint16_t sent = rte_eth_tx_burst(queue->peer, queue->index, mbufs, count);
	if (unlikely(sent < count)) {
		uint64_t deadline = rte_get_timer_cycles() + rte_get_timer_hz() / 1000;
		while (sent < count && rte_get_timer_cycles() < deadline)
			sent += rte_eth_tx_burst(queue->peer, queue->index, mbufs + sent, count - sent);
		__atomic_store_n(&queue->unsent, queue->unsent + count - sent, __ATOMIC_RELAXED);
	}
	return sent;
}

void st_release(struct st_queue *queue)
{
	struct rte_mbuf **mbufs = (struct rte_mbuf **)queue->mbufs;
	uint16_t count = queue->burst.count, sent = 0;

	if (count == 0)
		return;
	if (queue->peer != ST_NO_PORT)
		sent = forward(queue, mbufs, count);
	if (likely(queue->plain_pool != NULL))
		rte_mempool_put_bulk(queue->plain_pool, (void **)mbufs + sent, count - sent);
	else
		rte_pktmbuf_free_bulk(mbufs + sent, count - sent);
	queue->burst.count = 0;
}

// mend shows frame i as it was on the wire: with its tag, and its headers in one piece.
static __rte_noinline void mend(struct st_queue *queue, unsigned i)
{
	struct rte_mbuf **m = (struct rte_mbuf **)&queue->mbufs[i];

	if ((*m)->ol_flags & RTE_MBUF_F_RX_VLAN_STRIPPED)
		rte_vlan_insert(m); // without headroom the frame stays untagged, and still counts
	uint32_t length = RTE_MIN((*m)->pkt_len, (uint32_t)ST_HEADER);
	queue->burst.data[i] = rte_pktmbuf_read(*m, 0, length, queue->gathered[i]);
	queue->burst.captured[i] = queue->burst.data[i] ? length : 0;
	queue->burst.wire[i] = (*m)->pkt_len;
}

// describe fills in the burst. On the way it learns whether the mbufs can go back to their pool without
// being looked at again: if each is in one piece, has no other owner, and has its own buffer.
static inline void describe(struct st_queue *queue, unsigned count)
{
	const uint64_t unusual_flags = RTE_MBUF_F_RX_VLAN_STRIPPED | RTE_MBUF_F_INDIRECT | RTE_MBUF_F_EXTERNAL;
	struct rte_mbuf **mbufs = (struct rte_mbuf **)queue->mbufs;
	struct rte_mempool *pool = mbufs[0]->pool;
	struct st_burst *burst = &queue->burst;
	uint64_t flags = 0, other = 0;

	RTE_BUILD_BUG_ON(offsetof(struct rte_mbuf, nb_segs) != offsetof(struct rte_mbuf, refcnt) + 2);
	for (unsigned i = 0; i < count; i++) {
		const struct rte_mbuf *m = mbufs[i];
		const void *data = rte_pktmbuf_mtod(m, const void *);
		uint32_t owners_and_segments;

		rte_prefetch0(data); // a NIC leaves it in the last-level cache at best
		burst->data[i] = data;
		burst->captured[i] = m->data_len;
		burst->wire[i] = m->pkt_len;
		memcpy(&owners_and_segments, (const char *)m + offsetof(struct rte_mbuf, refcnt), sizeof(owners_and_segments));
		flags |= m->ol_flags;
		other |= (owners_and_segments ^ 0x10001) | ((uintptr_t)m->pool ^ (uintptr_t)pool);
	}
	queue->plain_pool = (flags & unusual_flags) || other ? NULL : pool;
	for (unsigned i = 0; unlikely(queue->plain_pool == NULL) && i < count; i++)
		if (mbufs[i]->nb_segs > 1 || (mbufs[i]->ol_flags & RTE_MBUF_F_RX_VLAN_STRIPPED))
			mend(queue, i);
}

static inline uint64_t time_poll(struct st_queue *queue)
{
	uint64_t now = rte_get_timer_cycles(), gap = now - queue->last_poll;

	if (likely(queue->last_poll != 0)) {
		unsigned shift = 63 - ST_GAP_STEP_BITS - __builtin_clzll(gap | 1 << ST_GAP_STEP_BITS);
		uint64_t *bucket = &queue->gaps[(shift << ST_GAP_STEP_BITS) + (gap >> shift)];
		__atomic_store_n(bucket, *bucket + 1, __ATOMIC_RELAXED);
		if (unlikely(gap > queue->longest_gap))
			__atomic_store_n(&queue->longest_gap, gap, __ATOMIC_RELAXED);
	}
	return queue->last_poll = now;
}

static __rte_noinline void nap(const struct st_queue *queue)
{
	struct timespec length = {.tv_nsec = __atomic_load_n(&queue->nap, __ATOMIC_RELAXED)};
	if (length.tv_nsec != 0)
		nanosleep(&length, NULL); // a signal only shortens it
}

void st_receive(struct st_queue *queue)
{
	struct rte_mbuf **mbufs = (struct rte_mbuf **)queue->mbufs;

	st_release(queue);
	if (unlikely(queue->empty_polls == EMPTY_POLLS_BEFORE_NAP))
		nap(queue);
	time_poll(queue);
	unsigned count = rte_eth_rx_burst(queue->port, queue->index, mbufs, ST_BURST);
	queue->empty_polls = count ? 0 : queue->empty_polls + (queue->empty_polls < EMPTY_POLLS_BEFORE_NAP);
	if (count != 0)
		describe(queue, count);
	queue->burst.count = count;
}

void st_drive(struct st_queue *queue, uintptr_t step, uintptr_t argument)
{
	do
		st_receive(queue);
	while (((bool (*)(uintptr_t))step)(argument));
}

uint64_t st_discard(struct st_queue *queue, unsigned bursts)
{
	struct rte_mbuf *mbufs[ST_BURST];
	uint64_t frames = 0;

	while (bursts-- > 0) {
		unsigned count = rte_eth_rx_burst(queue->port, queue->index, mbufs, ST_BURST);
		rte_pktmbuf_free_bulk(mbufs, count);
		frames += count;
	}
	return frames;
}

uint64_t st_discard_timed(struct st_queue *queue, uint64_t cycles)
{
	uint64_t frames = 0;

	for (uint64_t end = rte_get_timer_cycles() + cycles; time_poll(queue) < end;)
		frames += st_discard(queue, 1);
	return frames;
}
