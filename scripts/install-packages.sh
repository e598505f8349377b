#!/usr/bin/env bash
# Installs those of the named Debian packages that are missing.
set -euo pipefail

declare -ra packages=("$@")

if ! command -v dpkg-query >/dev/null; then
	echo "This is not Debian or Ubuntu; install the equivalents of: ${packages[*]}" >&2
	exit 0
fi

declare -a missing=()
for package in "${packages[@]}"; do
	if [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) != installed ]]; then
		missing+=("$package")
	fi
done
((${#missing[@]} > 0)) || exit 0

declare -a as_root=(env DEBIAN_FRONTEND=noninteractive)
((EUID == 0)) || as_root=(sudo "${as_root[@]}")
echo "Installing ${missing[*]}"
"${as_root[@]}" apt-get update -qq
"${as_root[@]}" apt-get install -y -qq --no-install-recommends "${missing[@]}"
