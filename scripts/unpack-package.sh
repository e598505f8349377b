#!/usr/bin/env bash
# Unpacks a Debian package into DIRECTORY, for a test to run. Installing it would start its service.
set -euo pipefail

declare -r usage="usage: unpack-package.sh PACKAGE DIRECTORY"
declare -r package=${1:?$usage} directory=${2:?$usage}
[[ ! -d $directory ]] && command -v apt-get >/dev/null || exit 0

work=$(mktemp -d)
declare -r work
trap 'rm -rf "$work"' EXIT
download() { (cd "$work" && apt-get -qq -o APT::Sandbox::User=root download "$package"); }
download || { apt-get update -qq && download; }
dpkg -x "$work"/*.deb "$work/files"
mkdir -p "$(dirname "$directory")"
mv "$work/files" "$directory"
