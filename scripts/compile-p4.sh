#!/usr/bin/env bash
# Compiles each P4 program whose tools are on the PATH into a folder, and names the tools that are not.
# Usage: compile-p4.sh FOLDER [-DNAME=VALUE...]
set -euo pipefail
out=$1
shift
compiled=0

has() {
	local target=$1 tool found=0
	shift
	for tool in "$@"; do
		command -v "$tool" >/dev/null || { echo "$target: not compiled, because $tool is not on the PATH" >&2; found=1; }
	done
	return $found
}

if has Tofino p4c-barefoot bfas; then
	mkdir -p "$out/tofino"
	p4c-barefoot --target tofino --arch tna -D__TARGET_TOFINO__=1 "$@" -o "$out/tofino" --bf-rt-schema "$out/tofino/bfrt.json" p4/tofino/sketchtap.p4
	# Some builds of the compiler drop the parser's branches without a word; see docs/tofino.md.
	grep -q 'match: \[ half' "$out/tofino/pipe/sketchtap.bfa" || { echo "Tofino: this p4c-barefoot has left the parser without branches" >&2; exit 1; }
	bfas --no-warn --target tofino -o "$out/tofino/pipe" "$out/tofino/pipe/sketchtap.bfa"
	echo "Tofino: $out/tofino/pipe/tofino.bin"
	compiled=1
fi
if has bmv2 p4c-bm2-ss; then
	mkdir -p "$out"
	p4c-bm2-ss --Werror "$@" p4/v1model/forward.p4 -o "$out/forward.json"
	echo "bmv2: $out/forward.json"
	compiled=1
fi
[ $compiled = 1 ]
