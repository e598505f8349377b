# Example Prometheus rules. Set the thresholds to suit your network.
groups:
  - name: sketchtap
    rules:
      - alert: SketchtapAttack
        expr: sketchtap_event_peak_packets_per_second > 0
        annotations:
          summary: "{{ $labels.kind }} on {{ $labels.victim }}, at {{ humanize $value }} packets/s. See `sketchtap query events --last 1h`."
      - alert: SketchtapFloodFromOneFlow
        expr: >-
          (sketchtap_top_flow_packets_per_second{rank="1"} > 100000)
          > ignoring(rank) (0.3 * sketchtap_packets_per_second)
        for: 1m
        annotations:
          summary: One flow has over 30% of all packets. See `sketchtap query top --last 2m`.
      - alert: SketchtapFloodFromManySources
        expr: sketchtap_top_victim_peers{rank="1"} > 50000
        for: 1m
        annotations:
          summary: One address hears from {{ $value }} sources a minute. See `sketchtap query victims --last 2m`.
      - alert: SketchtapScan
        expr: sketchtap_top_spreader_peers{rank="1"} > 10000
        for: 1m
        annotations:
          summary: One source reaches {{ $value }} addresses a minute. See `sketchtap query spreaders --last 2m`.
      - alert: SketchtapWatchedTrafficHigh
        expr: sketchtap_watch_bits_per_second{bound="low"} > 1e9
        for: 1m
        annotations:
          summary: "The filter {{ $labels.filter }} of --watch has over {{ humanize $value }}bit/s."
      - alert: SketchtapHopLosesPackets
        expr: sketchtap_hop_loss_ratio{bound="low"} > 0.001
        for: 2m
        annotations:
          summary: "Over {{ humanizePercentage $value }} of packets are lost from {{ $labels.from }} to {{ $labels.to }}. See `sketchtap query paths --last 5m`."
      - alert: SketchtapHopStopped
        expr: sketchtap_hop_stopped == 1
        annotations:
          summary: "Flows that used to go from {{ $labels.from }} to {{ $labels.to }} now reach no further tap."
      - alert: SketchtapHopSlow
        expr: sketchtap_hop_delay_seconds{quantile="0.5"} > 0.1
        for: 5m
        annotations:
          summary: "Packets take {{ humanizeDuration $value }} from {{ $labels.from }} to {{ $labels.to }}."
      - alert: SketchtapRoutingLoop
        expr: sketchtap_looping_packets_per_second > 10
        for: 1m
        annotations:
          summary: Packets go round in a loop. See `sketchtap query paths --last 2m`.
      - alert: SketchtapFramesDropped
        expr: sketchtap_tap_recent_dropped_frames > 0.001 * sketchtap_tap_recent_frames
        annotations:
          summary: "{{ $labels.agent }} drops frames on {{ $labels.input }} before measuring them. Give it more queues."
      - alert: SketchtapSFlowLost
        expr: rate(sketchtap_sflow_lost_datagrams_total[5m]) > 1
        annotations:
          summary: Plain sFlow is being lost ({{ $labels.cause }}).
      - alert: SketchtapAgentSilent
        expr: sketchtap_tap_silent == 1
        for: 1m
        annotations:
          summary: "{{ $labels.agent }} has stopped reporting on {{ $labels.input }}."
      - alert: SketchtapProfilesDiffer
        expr: sketchtap_profiles > 1
        for: 1h
        annotations:
          summary: Agents differ in --seed, --hash, --slots or --epoch; see sketchtap query agents.
      - alert: SketchtapClockWrong
        expr: abs(sketchtap_tap_clock_skew_seconds) > 1
        for: 5m
        annotations:
          summary: "The clock of {{ $labels.agent }} is {{ $value }} s off."
      - alert: SketchtapReloadFailed
        expr: sketchtap_last_reload_successful == 0 or sketchtap_agent_last_reload_successful == 0
        for: 5m
        annotations:
          summary: "{{ $labels.instance }} still has its old names, rules, tokens and certificates. Its log says what is wrong with the new ones."
      - alert: SketchtapStoreUnhealthy
        expr: sketchtap_store_up == 0 or sketchtap_disk_full == 1 or sketchtap_store_backlog_seconds > 600
        for: 5m
        annotations:
          summary: The collector cannot read or write its store, or cannot keep up with its rollups.
