#!/usr/bin/env bash
# Hands a PCI NIC to vfio-pci for DPDK, or back to the kernel, until the next boot.
set -euo pipefail

fail() {
	echo "$1" >&2
	exit "${2:-1}"
}

[[ $# == 2 && $1 =~ ^(dpdk|kernel)$ ]] || fail "usage: $0 dpdk|kernel PCI_ADDRESS" 2
declare -r address=$2 sys=${SYSFS:-/sys}
declare -r bus=$sys/bus/pci no_iommu=$sys/module/vfio/parameters/enable_unsafe_noiommu_mode
declare -r device=$bus/devices/$address
[[ -d $device && $(<"$device/class") == 0x02* ]] || fail "no PCI NIC has the address $address; see lspci -D"

declare driver=""
if [[ $1 == dpdk ]]; then
	[[ $(readlink "$device/driver") != */mlx[45]_core ]] || fail "$address needs no binding: DPDK uses NVIDIA's NICs through their kernel driver"
	shopt -s nullglob
	for interface in "$device"/net/* "$device"/virtio*/net/*; do
		declare -i flags
		flags=$(<"$interface/flags")
		((flags % 2 == 0)) || fail "${interface##*/} is up, so the host may need it; if not: ip link set ${interface##*/} down"
	done
	[[ -e $device/iommu_group || -e $no_iommu && $(<"$no_iommu") == Y ]] ||
		fail "$address is in no IOMMU group, and VFIO's no-IOMMU mode is off; see hugepages.md"
	[[ -d $bus/drivers/vfio-pci ]] || modprobe vfio-pci
	driver=vfio-pci
fi

echo "$driver" >"$device/driver_override"
[[ ! -e $device/driver ]] || echo "$address" >"$device/driver/unbind"
echo "$address" >"$bus/drivers_probe"
[[ -e $device/driver ]] || fail "no driver took $address; see dmesg"
echo "$address now has the driver $(basename "$(readlink "$device/driver")")"
