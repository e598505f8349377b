#!/usr/bin/env bash
# Unpacks Debian's kernel into DIRECTORY, for QEMU to boot. It does not install it.
set -euo pipefail

declare -r directory=${1:?usage: guest-kernel.sh DIRECTORY}
[[ ! -e $directory/vmlinuz ]] || exit 0

apt-get update -qq

# Debian 12's usual kernel is too old for AF_XDP with jumbo frames, and has a newer one beside it.
declare package=""
for meta in linux-image-6.12-amd64 linux-image-amd64; do
	package=$(apt-cache depends "$meta" 2>/dev/null | awk '$1 == "Depends:" && $2 ~ /^linux-image-[0-9]/ { print $2 }' || true)
	[[ -z $package ]] || break
done
[[ -n $package ]] || { echo "apt knows no Debian kernel for amd64" >&2; exit 1; }
declare -r version=${package#linux-image-}

rm -rf "$directory"
"$(dirname "$0")/unpack-package.sh" "$package" "$directory"
[[ -d $directory/lib ]] || ln -s usr/lib "$directory/lib"
depmod -b "$directory" "$version"
ln -s "boot/vmlinuz-$version" "$directory/vmlinuz"
