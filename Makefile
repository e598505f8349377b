GO ?= go
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
TOOLS ?= $(shell $(GO) env GOPATH)/sketchtap-tools
LINT := $(TOOLS)/golangci-lint-v2.15.0
BENCHSTAT := $(TOOLS)/benchstat
LDFLAGS := -X main.release=$(VERSION)
export PATH := $(PATH):/usr/sbin:/sbin
# DPDK's pkg-config file has this flag since 23.11, and cgo refuses those that it does not know.
export CGO_CFLAGS_ALLOW ?= -mrtm
# As in `make dist`, so that the tests and the packages share one build of each dependency.
export GOFLAGS := $(shell $(GO) env GOFLAGS) -trimpath

# Decided when a recipe runs, because `make test` may have just installed DPDK.
DPDK_TAG = $$(pkg-config --exists libdpdk 2>/dev/null && echo dpdk)

BUILD_PACKAGES = ca-certificates gcc libc6-dev pkg-config libdpdk-dev dpkg-dev
# Test networks, independent peers, arm64, the web page, and the manual.
TEST_PACKAGES = iproute2 ethtool util-linux tshark tcpdump zstd nfdump nfdump-sflow pmacct qemu-user chromium fonts-dejavu-core groff-base git nftables \
	xz-utils bzip2 lz4 softflowd openvswitch-common libxdp1 libbpf1 jq
export SKETCHTAP_TEST_OVS := $(TOOLS)/openvswitch-switch
export SKETCHTAP_TEST_PROMETHEUS := $(TOOLS)/prometheus
export SKETCHTAP_TEST_GOBGP := $(TOOLS)/gobgpd
export SKETCHTAP_TEST_ALERTMANAGER := $(TOOLS)/prometheus-alertmanager
NIC_PACKAGES = qemu-system-x86 busybox-static cpio kmod
GUEST_KERNEL := $(TOOLS)/guest-kernel
INSTALL_GUEST = scripts/install-packages.sh $(NIC_PACKAGES) && scripts/guest-kernel.sh $(GUEST_KERNEL)

# `go test` links each package's tests anew for every run, which takes a sixth of the time. So they are kept here, and run by run/%.
BUILT := bin/test
KEEP_TESTS = $(GO) test -c -vet off -ldflags '-s -w'
TESTED = $(GO) list -f '{{if or .TestGoFiles .XTestGoFiles}}{{slice .ImportPath (len .Module.Path)}}{{end}}' ./...
# The longest go first, so that no core is left idle at the end.
first = $(addprefix run,$(1) $(filter-out $(1),$(2)))
UNIT = $(call first,/internal/estimate /collector /internal/store,$(filter-out /test/e2e/%,$(shell $(TESTED))))
E2E = $(call first,$(addprefix /test/e2e/,collector accuracy faults inputs),$(filter-out %/nic %/attacks,$(filter /test/e2e/%,$(shell $(TESTED)))))
PARTS = --no-print-directory --keep-going --output-sync=target --assume-old=tools SHORT=$(SHORT)

# Collecting less often saves a tenth of the time. The end-to-end tests keep Go's default, as an operator would.
SPARE_TIME = GOGC=400 nice -n 15

# Tests take up to seven times as long under the race detector, so it gets the most concurrent ones.
RACED ?= Killing|Outlives|ShareThe|FullDisk|Tokens

CAN_EMULATE = [ "$$(id -u)" = 0 ] && [ "$$(uname -m)" = x86_64 ] && [ -c /dev/net/tun ] && grep -qx ID=debian /etc/os-release
NIC_NEEDS = make test-nic needs root and /dev/net/tun, on Debian for amd64

HAS_P4 = { command -v p4c-bm2-ss && command -v simple_switch && [ "$$(id -u)" = 0 ]; } >/dev/null
P4_NEEDS = make test-p4 needs root, and p4c-bm2-ss and simple_switch on the PATH; see docs/switch.md

.PHONY: first-half second-half part-live part-attacks part-nic part-unit part-e2e part-checks programs test-unit test-race
.PHONY: build demo test test-long test-arm64 test-nic p4 test-p4 record-p4 test-tofino tools lint generate bench load soak fuzz dist clean

build:
	$(GO) build -tags "$(DPDK_TAG)" -ldflags "$(LDFLAGS)" -o bin/sketchtap ./cmd/sketchtap

demo:
	CGO_ENABLED=0 $(GO) build -ldflags "$(LDFLAGS)" -o bin/demo/sketchtap ./cmd/sketchtap
	@bin/demo/sketchtap demo

DIST ?= dist
FORMATS ?= amd64 arm64 deb
dist:
	scripts/install-packages.sh $(BUILD_PACKAGES)
	GO=$(GO) scripts/dist.sh $(VERSION) $(DIST) $(FORMATS)

# Two halves, each with a part that waits on real time and one that only computes and takes what is left.
# Each part prints when it ends, and a failure in one stops no other.
test: export SKETCHTAP_TEST_STRICT = 1
test: export RAPID_SEED ?= 1
test: SHORT = -short
test: programs
	@if $(CAN_EMULATE); then $(INSTALL_GUEST); fi
	@$(MAKE) $(PARTS) --jobs=1 first-half second-half
	@$(CAN_EMULATE) || printf '\n*** THE EMULATED NICS WERE NOT RUN: %s ***\n\n' "$(NIC_NEEDS)"
	@if $(HAS_P4); then $(MAKE) test-p4; else \
		printf '\n*** THE P4 PROGRAMS WERE NOT RUN: %s ***\n\n' "$(P4_NEEDS)"; fi

first-half:
	@$(MAKE) $(PARTS) --jobs part-live part-unit

second-half:
	@$(MAKE) $(PARTS) --jobs part-e2e part-checks

# These get a core whenever they want one. An epoch waits only a second for a late Report, and a guest that polls
# uses more time the longer it is kept waiting.
part-live:
	@$(MAKE) $(PARTS) --jobs=1 part-attacks part-nic

part-attacks:
	@$(MAKE) $(PARTS) run/test/e2e/attacks PARALLEL=4

part-nic:
	@if $(CAN_EMULATE); then $(MAKE) $(PARTS) run/test/e2e/nic; fi

part-unit:
	@$(SPARE_TIME) $(MAKE) $(PARTS) --jobs=1 test-unit test-race

part-e2e:
	@$(MAKE) $(PARTS) --jobs=3 $(E2E) PARALLEL=3

part-checks:
	@$(SPARE_TIME) $(MAKE) $(PARTS) --jobs=1 lint test-arm64

test-unit: tools
	@$(KEEP_TESTS) -o $(BUILT)/unit/ $(UNIT:run/%=./%)
	@$(MAKE) $(PARTS) --jobs=2 $(UNIT)

PARALLEL ?= $(shell nproc)
run/test/e2e/%: export SKETCHTAP_TEST_BUILT = $(CURDIR)/$(BUILT)
run/test/e2e/%: export SKETCHTAP_TEST_KERNEL = $(GUEST_KERNEL)
run/%:
	@cd $* && began=$$(date +%s) && verdict=ok && \
	program=$(CURDIR)/$(BUILT)/$(if $(filter test/e2e/%,$*),e2e,unit)/$(notdir $*).test && \
	if ! out=$$($$program $(SHORT:-%=-test.%) -test.paniconexit0 -test.timeout 30m -test.parallel $(PARALLEL) 2>&1); then \
		verdict=FAIL; printf '%s\n' "$$out"; fi && \
	printf '%-4s\t%s\t%s s\n' $$verdict $* $$(($$(date +%s) - began)) && [ $$verdict = ok ]

test-race: tools
	$(GO) test -vet off -race ./dataplane/... ./internal/protocol/exchange ./internal/service/httpserve ./internal/protocol/sflow ./internal/agent/spool
	$(GO) test -vet off -race -run WhateverTheOrder ./internal/store

# The end-to-end tests, and what they run, built once for all their packages.
programs: tools
	$(GO) build -tags "$(DPDK_TAG)" -o $(BUILT)/ ./cmd/sketchtap github.com/nats-io/nats-server/v2 github.com/netsampler/goflow2/v2/cmd/goflow2
	$(KEEP_TESTS) -o $(BUILT)/e2e/ ./test/e2e/...

test-long:
	$(MAKE) test SHORT=
	$(GO) test -race ./internal/store
	$(GO) test -count 1 -p 1 -race -run '$(RACED)' ./test/e2e/faults ./test/e2e/collector

# The portable path must give the same bits on another processor.
test-arm64: tools
	GOARCH=arm64 CGO_ENABLED=0 $(GO) build ./...
	GOARCH=arm64 CGO_ENABLED=0 $(GO) test $(SHORT) -vet off -exec qemu-aarch64 ./packet ./aroma ./sampler ./report ./p4

test-nic: programs
	@$(CAN_EMULATE) || { echo "$(NIC_NEEDS)" >&2; exit 1; }
	$(INSTALL_GUEST)
	@$(MAKE) $(PARTS) run/test/e2e/nic

p4:
	@scripts/compile-p4.sh bin/p4 $(P4_DEFINES)

# After make p4, with the harness of the chip's model on the PATH. RECORD=1 renews p4/tofino/testdata.
test-tofino:
	SKETCHTAP_TEST_TOFINO=$(abspath bin/p4/tofino) SKETCHTAP_RECORD_P4=$(RECORD) $(GO) test -count 1 -timeout 1h -v -run OnTheModel ./p4/tofino

test-p4:
	@$(HAS_P4) || { echo "$(P4_NEEDS)" >&2; exit 1; }
	SKETCHTAP_TEST_P4=1 $(GO) test -count 1 -timeout 20m -run '^TestSwitch' ./test/e2e/switch

record-p4:
	SKETCHTAP_TEST_P4=1 SKETCHTAP_RECORD_P4=1 $(GO) test -count 1 -run TestSwitchMatchesItsRecording ./test/e2e/switch

tools: $(LINT)
	scripts/install-packages.sh $(BUILD_PACKAGES) $(TEST_PACKAGES)
	scripts/unpack-package.sh openvswitch-switch $(SKETCHTAP_TEST_OVS)
	scripts/unpack-package.sh prometheus $(SKETCHTAP_TEST_PROMETHEUS)
	scripts/unpack-package.sh gobgpd $(SKETCHTAP_TEST_GOBGP)
	scripts/unpack-package.sh prometheus-alertmanager $(SKETCHTAP_TEST_ALERTMANAGER)

$(LINT):
	CGO_ENABLED=0 GOBIN=$(TOOLS) $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
	mv $(TOOLS)/golangci-lint $@

# Without the tag, only the packages that have a stand-in for DPDK are any different.
lint: tools
	for tags in dpdk ""; do $(GO) build -tags "$$tags" ./... && $(GO) vet -tags "$$tags" ./... || exit 1; done
	$(LINT) run --build-tags dpdk
	$(LINT) run $$(grep -rl '^//go:build.*!dpdk' --include='*.go' . | xargs -n 1 dirname | sort -u)

generate:
	$(GO) generate ./...

# To compare two versions, keep each bin/bench.txt and give both to $(BENCHSTAT).
BENCH ?= .
COUNT ?= 6
bench: tools $(BENCHSTAT)
	mkdir -p bin
	$(GO) test -p 1 -run '^$$' -bench '$(BENCH)' -benchtime 3x -count $(COUNT) -timeout 2h ./... >bin/bench.txt || { cat bin/bench.txt; exit 1; }
	$(BENCHSTAT) bin/bench.txt

AGENTS ?= 500
SLOTS ?= 16384
TIME ?= 10m
load:
	$(GO) test ./test/e2e/faults -run '^$$' -bench Load -benchtime 1x -timeout 0 -agents $(AGENTS) -slots $(SLOTS) -for $(TIME)

soak: tools
	$(GO) test ./test/e2e/faults -run '^$$' -bench Soak -benchtime 1x -timeout 0 -for $(TIME)

# Each target in turn, for TIME.
fuzz:
	git grep --no-line-number -Eo '^func Fuzz\w+' | while IFS=': ' read -r file _ target; do \
		$(GO) test "./$$(dirname "$$file")" -run '^$$' -fuzz "^$$target\$$" -fuzztime $(TIME) || exit 1; \
	done

$(BENCHSTAT):
	GOBIN=$(TOOLS) $(GO) install golang.org/x/perf/cmd/benchstat@v0.0.0-20260908200009-22c9c6c9d4da

clean:
	rm -rf bin dist
