// RFC 2544's search for the highest rate with no loss, on DPDK's port 0. As on a wire, a frame that finds
// the receiver's ring full is lost. Arguments: the EAL's, then "--", flows, and seconds for each trial.
// It prints that rate in Mpps, the most that it can send itself if it got that far (or 0), and the frames that it delivered.
#include <stdio.h>
#include <stdlib.h>

#include <rte_cycles.h>
#include <rte_ethdev.h>

#define BURST 64
#define STEPS 7
#define HIGHEST 64e6

static struct rte_mbuf *mbufs[BURST];
static uint64_t delivered;
static uint32_t flows, number;

static const uint8_t udp[60] = {
	2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 8, 0,
	0x45, 0, 0, 46, 0, 0, 0, 0, 64, 17, 0, 0, 10, 0, 0, 0, 192, 0, 2, 0,
	0x9C, 0x40, 1, 0xBB, 0, 26,
};

static int send_burst(void)
{
	for (int i = 0; i < BURST; i++, number++) {
		uint8_t *frame = rte_pktmbuf_mtod(mbufs[i], uint8_t *);
		uint32_t flow = (uint64_t)(number * 0x9E3779B1u) * flows >> 32, source = rte_cpu_to_be_32(10 << 24 | flow);
		memcpy(frame + 26, &source, 4);
		frame[33] = flow;
		memcpy(frame + 42, &number, 4);
		rte_mbuf_refcnt_set(mbufs[i], 2); // so that sending does not free it
	}
	int sent = rte_eth_tx_burst(0, 0, mbufs, BURST);
	delivered += sent;
	return sent == BURST;
}

// trial returns the rate that it reached, or 0 at the first loss. Time in which it was kept from running is not made up.
static double trial(double rate, double seconds)
{
	double hz = rte_get_timer_hz(), gap = BURST * hz / rate, start = rte_get_timer_cycles(), due = start, now;
	uint64_t before = delivered;

	while ((now = rte_get_timer_cycles()) < start + seconds * hz) {
		if (now < due)
			continue;
		if (!send_burst())
			return 0;
		due = RTE_MAX(due + gap, now - 4 * gap);
	}
	return (delivered - before) / seconds;
}

int main(int argc, char **argv)
{
	int taken = rte_eal_init(argc, argv);
	if (taken < 0 || argc - taken != 3)
		return 2;
	flows = atoi(argv[taken + 1]);
	double seconds = atof(argv[taken + 2]), low = 0, high = HIGHEST, best = 0, limit = 0;

	struct rte_mempool *pool = rte_pktmbuf_pool_create("frames", 1023, 0, 0, RTE_MBUF_DEFAULT_BUF_SIZE, SOCKET_ID_ANY);
	struct rte_eth_conf conf = {0};
	struct rte_eth_link link = {0};
	if (pool == NULL || rte_pktmbuf_alloc_bulk(pool, mbufs, BURST) || rte_eth_dev_configure(0, 1, 1, &conf) ||
	    rte_eth_rx_queue_setup(0, 0, 512, SOCKET_ID_ANY, NULL, pool) || rte_eth_tx_queue_setup(0, 0, 512, SOCKET_ID_ANY, NULL) || rte_eth_dev_start(0))
		return 1;
	for (int i = 0; i < BURST; i++)
		memcpy(rte_pktmbuf_append(mbufs[i], sizeof(udp)), udp, sizeof(udp));
	for (int tries = 0; tries < 500 && !link.link_status; tries++, rte_delay_us_sleep(10000))
		rte_eth_link_get_nowait(0, &link);
	if (!link.link_status)
		return 1;

	trial(1e5, 1); // brings the ring's pages in
	for (int step = 0; step < STEPS; step++) {
		double rate = (low + high) / 2, reached = trial(rate, seconds);
		*(reached ? &low : &high) = rate;
		best = RTE_MAX(best, reached);
		if (reached && reached < 0.8 * rate)
			limit = best;
		rte_delay_us_sleep(50000);
	}
	printf("%f %f %" PRIu64 "\n", best / 1e6, limit / 1e6, delivered);
	return 0;
}
