//go:build dpdk

#include <stdio.h>
#include <string.h>

#include <rte_devargs.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_malloc.h>

#include "shim.h"

#define RX_DESCRIPTORS 4096
#define TX_DESCRIPTORS 2048
#define POOL_CACHE 512
#define JUMBO_MTU 9000
#define L2_OVERHEAD (RTE_ETHER_HDR_LEN + RTE_ETHER_CRC_LEN + 2 * RTE_VLAN_HLEN)

int st_eal_init(int argc, char **argv)
{
	rte_openlog_stream(stderr); // rather than syslog as well
	return rte_eal_init(argc, argv) < 0 ? -rte_errno : 0;
}

int st_thread_register(void)
{
	return rte_thread_register() < 0 ? -rte_errno : 0;
}

int st_lcore_cpu(unsigned lcore)
{
	rte_cpuset_t set = rte_lcore_cpuset(lcore);
	for (int cpu = 0; cpu < CPU_SETSIZE; cpu++)
		if (CPU_ISSET(cpu, &set))
			return cpu;
	return -1;
}

static struct rte_eth_conf configuration(const struct rte_eth_dev_info *info, uint16_t queues, bool transmit)
{
	struct rte_eth_conf conf = {0};
	uint64_t rss = (RTE_ETH_RSS_IP | RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP) & info->flow_type_rss_offloads;

	if (queues > 1 && rss != 0) {
		conf.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
		conf.rx_adv_conf.rss_conf.rss_hf = rss;
	}
	// A NIC drops frames above its MTU, so take jumbo frames where they can be chained.
	uint32_t mtu = RTE_MIN((uint32_t)RTE_MIN(JUMBO_MTU, info->max_mtu), info->max_rx_pktlen - L2_OVERHEAD);
	if ((info->rx_offload_capa & RTE_ETH_RX_OFFLOAD_SCATTER) && mtu > RTE_ETHER_MTU) {
		conf.rxmode.offloads |= RTE_ETH_RX_OFFLOAD_SCATTER;
		conf.rxmode.mtu = mtu;
	}
	if (transmit)
		conf.txmode.offloads |= info->tx_offload_capa & RTE_ETH_TX_OFFLOAD_MULTI_SEGS;
	return conf;
}

#define TRY(name, call)          \
	do {                     \
		*step = name;    \
		int rc = (call); \
		if (rc < 0)      \
			return rc; \
	} while (0)

int st_port_start(uint16_t port, uint16_t queues, unsigned mbufs, bool transmit, const char **step)
{
	struct rte_eth_dev_info info;
	TRY("read its capabilities", rte_eth_dev_info_get(port, &info));

	// Many drivers cannot start without a transmit queue for each receive queue.
	uint16_t tx_queues = transmit ? queues : RTE_MIN(queues, info.max_tx_queues);
	struct rte_eth_conf conf = configuration(&info, queues, transmit);
	TRY("configure its queues", rte_eth_dev_configure(port, queues, tx_queues, &conf));

	uint16_t rx_size = RX_DESCRIPTORS, tx_size = TX_DESCRIPTORS;
	TRY("size its rings", rte_eth_dev_adjust_nb_rx_tx_desc(port, &rx_size, &tx_size));

	if (mbufs == 0)
		mbufs = rte_align32pow2(queues * (RX_DESCRIPTORS + TX_DESCRIPTORS + 2 * POOL_CACHE + ST_BURST)) - 1;
	char name[RTE_MEMPOOL_NAMESIZE];
	snprintf(name, sizeof(name), "sketchtap%u", port);
	int node = rte_eth_dev_socket_id(port);
	struct rte_mempool *pool = rte_pktmbuf_pool_create(name, mbufs, RTE_MIN((unsigned)POOL_CACHE, mbufs / 2), 0,
							   RTE_MBUF_DEFAULT_BUF_SIZE, node);
	TRY("allocate its mbufs", pool ? 0 : -rte_errno);

	for (uint16_t q = 0; q < queues; q++)
		TRY("set up a receive queue", rte_eth_rx_queue_setup(port, q, rx_size, node, NULL, pool));
	for (uint16_t q = 0; q < tx_queues; q++)
		TRY("set up a transmit queue", rte_eth_tx_queue_setup(port, q, tx_size, node, NULL));
	TRY("start it", rte_eth_dev_start(port));

	int promiscuous = rte_eth_promiscuous_enable(port);
	TRY("make it promiscuous", promiscuous == -ENOTSUP ? 0 : promiscuous);
	return 0;
}

int st_port_status(uint16_t port, struct st_status *status)
{
	struct rte_eth_stats stats;
	struct rte_eth_link link;

	status->removed = rte_eth_dev_is_removed(port);
	int rc = rte_eth_stats_get(port, &stats);
	if (rc < 0 || (rc = rte_eth_link_get_nowait(port, &link)) < 0)
		return rc;
	status->missed = stats.imissed;
	status->up = link.link_status == RTE_ETH_LINK_UP;
	status->megabits = link.link_speed == RTE_ETH_SPEED_NUM_UNKNOWN ? 0 : link.link_speed;
	return 0;
}

bool st_port_reads_file(uint16_t port)
{
	struct rte_eth_dev_info info;
	if (rte_eth_dev_info_get(port, &info) < 0)
		return false;
	const struct rte_devargs *given = rte_dev_devargs(info.device);
	return given && given->args && strstr(given->args, "rx_pcap=") && !strstr(given->args, "infinite_rx=1");
}

struct st_queue *st_queue_new(uint16_t port, uint16_t index, uint16_t peer)
{
	struct st_queue *queue = rte_zmalloc_socket(NULL, sizeof(*queue), RTE_CACHE_LINE_SIZE, rte_eth_dev_socket_id(port));
	if (queue) {
		queue->port = port;
		queue->index = index;
		queue->peer = peer;
	}
	return queue;
}
