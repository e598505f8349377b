#!/usr/bin/env bash
# Builds into DIRECTORY a static tarball for each FORMAT that is an architecture, and for the FORMAT
# deb a package with DPDK for this machine's.
set -euo pipefail
cd "$(dirname "$0")/.."
umask 022

declare -r usage="usage: dist.sh VERSION DIRECTORY FORMAT..."
declare -r release=${1:?$usage} dist=${2:?$usage} go=${GO:-go}
declare -ra formats=("${@:3}")
SOURCE_DATE_EPOCH=$(git log -1 --format=%ct 2>/dev/null || date +%s)
export SOURCE_DATE_EPOCH CGO_CFLAGS_ALLOW=${CGO_CFLAGS_ALLOW:--mrtm} # see the Makefile
work=$(mktemp -d)
declare -r work
trap 'rm -rf "$work"' EXIT
mkdir -p "$dist"
rm -f "$dist"/{sketchtap[-_]*.{tar.gz,deb},SHA256SUMS}

build() {
	local -r output=$1 tags=${2:-}
	"$go" build -trimpath -tags "$tags" -ldflags "-s -w -X main.release=$release" -o "$output" ./cmd/sketchtap
}

# share fills a directory that is laid out as /usr/share.
share() {
	local -r to=$1 sketchtap=$work/host
	mkdir -p "$to"/{man/man1,bash-completion/completions,zsh/vendor-completions,fish/vendor_completions.d,doc/sketchtap/p4/{v1model,tofino}}
	"$sketchtap" man "$to/man/man1"
	gzip -9n "$to"/man/man1/*
	"$sketchtap" completion bash >"$to/bash-completion/completions/sketchtap"
	"$sketchtap" completion zsh >"$to/zsh/vendor-completions/_sketchtap"
	"$sketchtap" completion fish >"$to/fish/vendor_completions.d/sketchtap.fish"
	cp -r --parents README.md CONTRIBUTING.md hugepages.md docs deploy/{*.*,systemd} scripts/{bind-nic,hugepages,veth-lab}.sh p4/*/*.p4 "$to/doc/sketchtap"
	cp LICENSE "$to/doc/sketchtap/copyright"
	"$go" list -deps -f '{{with .Module}}{{if not .Main}}{{.Path}} {{.Dir}}{{end}}{{end}}' ./cmd/sketchtap | sort -u | while read -r module directory; do
		printf '\n==== %s ====\n\n' "$module"
		find "$directory" -maxdepth 1 -type f \( -iname 'licen[sc]e*' -o -iname 'copying*' -o -iname 'notice*' \) -exec cat {} +
	done >"$to/doc/sketchtap/third-party-licenses"
}

tarball() {
	local -r architecture=$1 name=sketchtap-$release-linux-$1
	GOOS=linux GOARCH=$architecture CGO_ENABLED=0 build "$work/$name/bin/sketchtap"
	share "$work/$name/share"
	tar -C "$work" --sort=name --owner=0 --group=0 --numeric-owner --mtime="@$SOURCE_DATE_EPOCH" -czf "$dist/$name.tar.gz" "$name"
}

deb() {
	local -r root=$work/deb
	local version=${release#v} libraries
	[[ $release == v[0-9]* ]] || version=0~git$(date -ud "@$SOURCE_DATE_EPOCH" +%Y%m%d%H%M%S).$release
	build "$root/usr/bin/sketchtap" dpdk
	share "$root/usr/share"
	install -Dm644 -t "$root/lib/systemd/system" deploy/systemd/*.service
	install -Dm644 -t "$root/etc/sketchtap" deploy/{agent,collector}.yaml
	install -dm700 "$root"/etc/sketchtap/{agent,collector}.secrets
	install -Dm755 -t "$root/DEBIAN" deploy/debian/*
	printf '/etc/sketchtap/%s.yaml\n' agent collector >"$root/DEBIAN/conffiles"

	install -D /dev/null "$work/debian/control" # dpkg-shlibdeps insists on one
	libraries=$(cd "$work" && dpkg-shlibdeps -O "$root/usr/bin/sketchtap")
	cat >"$root/DEBIAN/control" <<-END
		Package: sketchtap
		Version: ${version//-/+}
		Architecture: $(dpkg --print-architecture)
		Maintainer: The sketchtap project
		Section: net
		Priority: optional
		Installed-Size: $(du -sk "$root" | cut -f1)
		Depends: ${libraries#shlibs:Depends=}, passwd
		Recommends: dpdk
		Description: traffic measurement per flow and network-wide, in fixed memory
		 An agent for DPDK, AF_XDP, AF_PACKET and captures, which also sends sFlow and
		 IPFIX, and its collector. DPDK's drivers come with the package dpdk.
	END
	dpkg-deb --root-owner-group --build "$root" "$dist"
}

build "$work/host"
for format in "${formats[@]}"; do
	if [[ $format != deb ]]; then
		tarball "$format"
	elif command -v dpkg-shlibdeps >/dev/null; then
		deb
	else
		echo "There is no .deb, because this is not Debian or Ubuntu." >&2
	fi
done
(cd "$dist" && sha256sum -- sketchtap[-_]* >SHA256SUMS)
