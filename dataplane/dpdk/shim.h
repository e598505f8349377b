// The C side of package dpdk: DPDK's fast path is inline functions, which cgo cannot call cheaply.
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define ST_BURST 128
#define ST_HEADER 256
#define ST_NO_PORT UINT16_MAX
// Gaps between polls are counted in 8 steps for each power of two of timer cycles.
#define ST_GAP_STEP_BITS 3
#define ST_GAP_BUCKETS (64 << ST_GAP_STEP_BITS)

struct rte_mempool;

// The layout of packet.Burst.
struct st_burst {
	const void *data[ST_BURST];
	uint32_t captured[ST_BURST];
	uint32_t wire[ST_BURST];
	int64_t count, ahead;
	uint8_t link;
	uint32_t *ingress;
	int64_t *times;
};

struct st_queue {
	struct st_burst burst;
	void *mbufs[ST_BURST];
	struct rte_mempool *plain_pool; // of all the mbufs, if none needs more than to be put back
	uint16_t port, index;
	uint16_t peer;   // the port that frames are forwarded to, or ST_NO_PORT
	uint64_t unsent; // frames that the peer would not take
	uint32_t nap;    // nanoseconds; written by other threads
	uint32_t empty_polls;
	uint64_t last_poll, longest_gap; // timer cycles
	uint64_t gaps[ST_GAP_BUCKETS];
	uint8_t gathered[ST_BURST][ST_HEADER]; // headers that span segments
};

struct st_ring_limits {
	uint16_t least, most, multiple;
};

struct st_capabilities {
	const char *driver;
	uint32_t max_mtu, max_frame, top_megabits;
	uint16_t rx_queues, tx_queues;
	struct st_ring_limits rx, tx;
	bool scatter, sends_chains;
	uint64_t rss;
};

struct st_plan {
	uint32_t mtu, mbufs, cache;
	uint16_t buffer, rx_queues, tx_queues, rx_ring, tx_ring;
	bool scatter, send_chains, confirm_mtu;
	uint64_t rss;
};

struct st_status {
	uint64_t missed, errors, no_buffer;
	uint32_t megabits;
	bool up, removed;
};

// These return 0 or a negative errno. A failed start names its step.
int st_eal_init(int argc, char **argv);
int st_capabilities(uint16_t port, struct st_capabilities *out);
int st_port_start(uint16_t port, const struct st_plan *plan, struct rte_mempool **pool, const char **step);
int st_port_status(uint16_t port, struct st_status *status);

bool st_port_reads_file(uint16_t port);
int st_thread_register(void);
int st_lcore_cpu(unsigned lcore); // the first of its CPUs, or -1

struct st_queue *st_queue_new(uint16_t port, uint16_t index, uint16_t peer);
// st_release frees or forwards the last burst. st_receive does that and takes the next.
void st_release(struct st_queue *queue);
void st_receive(struct st_queue *queue);
// st_drive receives, and calls step(argument) for each poll, until that returns false.
void st_drive(struct st_queue *queue, uintptr_t step, uintptr_t argument);
// st_discard receives and frees bursts, and returns how many frames there were.
uint64_t st_discard(struct st_queue *queue, unsigned bursts);
// st_discard_timed does so for some time, and times its polls.
uint64_t st_discard_timed(struct st_queue *queue, uint64_t cycles);
