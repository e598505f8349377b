#!/usr/bin/env bash
# Makes a network namespace with no route out, and in it a veth pair: what is sent on "wire"
# arrives on "tap", unchanged and alone.
set -euo pipefail

declare -r action=${1:-} name=${2:-lab}
declare -ri queues=${3:-1}

case $action in
up)
	ip netns add "$name"
	trap 'ip netns delete "$name"' ERR
	# Without IPv6 the kernel sends nothing of its own.
	ip netns exec "$name" sh -c 'f=/proc/sys/net/ipv6/conf/default/disable_ipv6; [ ! -e $f ] || echo 1 >$f'
	ip -n "$name" link add wire numtxqueues "$queues" numrxqueues "$queues" type veth \
		peer name tap numtxqueues "$queues" numrxqueues "$queues"
	for interface in wire tap; do
		ip netns exec "$name" ethtool -K "$interface" gro off gso off tso off rxvlan off txvlan off >/dev/null
	done
	for interface in lo wire tap; do
		ip -n "$name" link set "$interface" up
	done
	;;
down)
	ip netns delete "$name"
	;;
*)
	echo "usage: $0 up|down [NAMESPACE] [QUEUES]" >&2
	exit 2
	;;
esac
