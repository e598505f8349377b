#!/usr/bin/env bash
# Reserves 2 MB hugepages on every NUMA node, until the next boot. See hugepages.md.
set -euo pipefail

if [[ $# != 1 || ! $1 =~ ^(0|[1-9][0-9]*)$ ]]; then
	echo "usage: $0 MEGABYTES_PER_NODE   (0 gives them back)" >&2
	exit 2
fi
declare -ri pages=$(((${1} + 1) / 2))
declare -r sys=${SYSFS:-/sys}

shopt -s nullglob
declare -a pools=("$sys"/devices/system/node/node*/hugepages/hugepages-2048kB)
((${#pools[@]} > 0)) || pools=("$sys"/kernel/mm/hugepages/hugepages-2048kB)

for pool in "${pools[@]}"; do
	echo "$pages" >"$pool/nr_hugepages"
	declare -i got
	got=$(<"$pool/nr_hugepages")
	echo "$pool: $((got * 2)) MB"
	if ((got < pages)); then
		echo "memory is too fragmented for more; reserve them at boot instead" >&2
		exit 1
	fi
done
