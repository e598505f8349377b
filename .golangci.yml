version: "2"
linters:
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - gocritic
    - intrange
    - misspell
    - nilerr
    - noctx
    - nolintlint
    - revive
    - unconvert
    - unparam
  settings:
    depguard: # imports point one way; see docs/architecture.md
      rules:
        base:
          files: ["${base-path}/internal/base/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/sketchtap/sketchtap/internal/base
          deny:
            - {pkg: github.com/sketchtap/sketchtap, desc: "base stands on nothing else of ours"}
        algorithms:
          files: ["${base-path}/aroma/**", "${base-path}/sampler/**", "${base-path}/sketchflow/**", "${base-path}/lss/**", "${base-path}/countmin/**", "${base-path}/kmv/**", "${base-path}/packet/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/sketchtap/sketchtap/internal/base
            - github.com/sketchtap/sketchtap/sampler
          deny:
            - {pkg: github.com/sketchtap/sketchtap, desc: "the algorithms and the parser stand on base alone"}
            - {pkg: os, desc: "they know nothing of I/O"}
            - {pkg: net$, desc: "they know nothing of I/O"}
            - {pkg: net/http, desc: "they know nothing of I/O"}
            - {pkg: log, desc: "they know nothing of I/O"}
        report:
          files: ["${base-path}/report/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/sketchtap/sketchtap/internal/base
            - github.com/sketchtap/sketchtap/packet
            - github.com/sketchtap/sketchtap/aroma
            - github.com/sketchtap/sketchtap/sampler
            - github.com/sketchtap/sketchtap/sketchflow
            - github.com/sketchtap/sketchtap/lss
            - github.com/sketchtap/sketchtap/countmin
            - github.com/sketchtap/sketchtap/kmv
          deny:
            - {pkg: github.com/sketchtap/sketchtap, desc: "a Report knows only the algorithms"}
            - {pkg: os, desc: "a Report does no I/O"}
            - {pkg: net$, desc: "a Report does no I/O"}
            - {pkg: net/http, desc: "a Report does no I/O"}
            - {pkg: log, desc: "a Report does no I/O"}
        estimate:
          files: ["${base-path}/internal/estimate/**", "${base-path}/internal/record/**", "${base-path}/internal/traffic/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/sketchtap/sketchtap/aroma
            - github.com/sketchtap/sketchtap/internal/base
            - github.com/sketchtap/sketchtap/internal/estimate
            - github.com/sketchtap/sketchtap/internal/record
            - github.com/sketchtap/sketchtap/internal/traffic
            - github.com/sketchtap/sketchtap/packet
            - github.com/sketchtap/sketchtap/report
            - github.com/sketchtap/sketchtap/sampler
          deny:
            - {pkg: github.com/sketchtap/sketchtap, desc: "Report in, figures out: no request, no table"}
            - {pkg: os, desc: "the estimators do no I/O"}
            - {pkg: net$, desc: "the estimators do no I/O"}
            - {pkg: net/http, desc: "the estimators do no I/O"}
            - {pkg: log, desc: "the estimators do no I/O"}
            - {pkg: net/url, desc: "requests belong to internal/query"}
        dataplane:
          files: ["${base-path}/dataplane/**", "${base-path}/p4/**", "${base-path}/internal/netdev/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/sketchtap/sketchtap/dataplane
            - github.com/sketchtap/sketchtap/internal/base
            - github.com/sketchtap/sketchtap/internal/netdev
            - github.com/sketchtap/sketchtap/p4
            - github.com/sketchtap/sketchtap/packet
            - github.com/sketchtap/sketchtap/report
            - github.com/sketchtap/sketchtap/aroma
            - github.com/sketchtap/sketchtap/sampler
            - github.com/sketchtap/sketchtap/sketchflow
            - github.com/sketchtap/sketchtap/lss
            - github.com/sketchtap/sketchtap/countmin
            - github.com/sketchtap/sketchtap/kmv
          deny:
            - {pkg: github.com/sketchtap/sketchtap, desc: "the data plane knows nothing of the agent or the collector"}
        service:
          files: ["${base-path}/internal/service/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/sketchtap/sketchtap/dataplane/pcapfile
            - github.com/sketchtap/sketchtap/internal/service
          deny:
            - {pkg: github.com/sketchtap/sketchtap, desc: "services know nothing of their daemons"}
        protocol:
          files: ["${base-path}/internal/protocol/**", "!$test"]
          deny:
            - {pkg: github.com/sketchtap/sketchtap/collector, desc: "a protocol knows nothing of its users"}
            - {pkg: github.com/sketchtap/sketchtap/internal/agent, desc: "a protocol knows nothing of its users"}
            - {pkg: github.com/sketchtap/sketchtap/internal/estimate, desc: "a protocol knows nothing of its users"}
            - {pkg: github.com/sketchtap/sketchtap/internal/query, desc: "a protocol knows nothing of its users"}
            - {pkg: github.com/sketchtap/sketchtap/internal/store, desc: "a protocol knows nothing of its users"}
        detect:
          files: ["${base-path}/internal/detect/**", "!$test"]
          deny:
            - {pkg: github.com/sketchtap/sketchtap/collector, desc: "detection serves both daemons"}
            - {pkg: github.com/sketchtap/sketchtap/internal/agent, desc: "detection serves both daemons"}
            - {pkg: github.com/sketchtap/sketchtap/internal/protocol, desc: "detection serves both daemons"}
            - {pkg: github.com/sketchtap/sketchtap/internal/store, desc: "detection serves both daemons"}
        query:
          files: ["${base-path}/internal/query/**", "!$test"]
          deny:
            - {pkg: github.com/sketchtap/sketchtap/collector, desc: "queries reach traffic through a Backend"}
            - {pkg: github.com/sketchtap/sketchtap/internal/agent, desc: "queries reach traffic through a Backend"}
            - {pkg: github.com/sketchtap/sketchtap/internal/protocol, desc: "queries reach traffic through a Backend"}
            - {pkg: github.com/sketchtap/sketchtap/internal/store, desc: "queries reach traffic through a Backend"}
        store:
          files: ["${base-path}/internal/store/**", "!$test"]
          deny:
            - {pkg: github.com/sketchtap/sketchtap/collector, desc: "the store lies below the collector"}
            - {pkg: github.com/sketchtap/sketchtap/internal/agent, desc: "the store lies below the collector"}
        agent:
          files: ["${base-path}/internal/agent/**", "!$test"]
          deny:
            - {pkg: github.com/sketchtap/sketchtap/collector, desc: "the agent reaches the collector only over the bus"}
            - {pkg: github.com/sketchtap/sketchtap/internal/store, desc: "the agent reaches the collector only over the bus"}
        collector:
          files: ["${base-path}/collector/**", "!$test"]
          deny:
            - {pkg: github.com/sketchtap/sketchtap/internal/agent, desc: "the collector reaches agents only over the bus"}
        lab:
          files: ["$all", "!${base-path}/cmd/**", "!${base-path}/internal/lab/**", "!${base-path}/test/**", "!$test"]
          deny:
            - {pkg: github.com/sketchtap/sketchtap/internal/lab, desc: "only commands and tests use the lab"}
        tests:
          files: ["$all", "!${base-path}/test/**", "!$test"]
          deny:
            - {pkg: github.com/sketchtap/sketchtap/test, desc: "only tests use test/"}
    misspell:
      ignore-rules: [cancelled]
    staticcheck:
      dot-import-whitelist:
        - github.com/mmcloughlin/avo/build
        - github.com/mmcloughlin/avo/operand
  exclusions:
    presets: [std-error-handling]
    rules:
      - path: tools/asmgen/ # avo is written to read like assembly
        text: dot-imports
issues:
  max-same-issues: 0
formatters:
  enable: [gofmt, gci]
  settings:
    gci:
      sections: [standard, default, localmodule]
