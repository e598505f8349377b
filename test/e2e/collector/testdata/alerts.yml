# For promtool: ten quiet minutes, and then every trouble for two hours.
rule_files: [../../../../deploy/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'sketchtap_event_peak_packets_per_second{victim="192.0.2.80",kind="SYN flood"}', values: _x10 50000+0x120}
      - {series: 'sketchtap_top_flow_packets_per_second{rank="1"}', values: 1000+0x9 200000+0x120}
      - {series: 'sketchtap_packets_per_second', values: 300000+0x9 300000+0x120}
      - {series: 'sketchtap_top_victim_peers{rank="1"}', values: 100+0x9 60000+0x120}
      - {series: 'sketchtap_top_spreader_peers{rank="1"}', values: 100+0x9 20000+0x120}
      - {series: 'sketchtap_watch_bits_per_second{filter="web",bound="low"}', values: 1000+0x9 2000000000+0x120}
      - {series: 'sketchtap_tap_recent_frames{agent="a",input="i"}', values: 100000+0x9 100000+0x120}
      - {series: 'sketchtap_tap_recent_dropped_frames{agent="a",input="i"}', values: 1+0x9 1000+0x120}
      - {series: 'sketchtap_tap_silent{agent="a",input="i"}', values: 0+0x9 1+0x120}
      - {series: 'sketchtap_tap_clock_skew_seconds{agent="a",input="i"}', values: 0+0x9 -3+0x120}
      - {series: 'sketchtap_hop_loss_ratio{from="a",to="b",bound="low"}', values: 0+0x9 0.01+0x120}
      - {series: 'sketchtap_hop_stopped{from="a",to="b"}', values: 0+0x9 1+0x120}
      - {series: 'sketchtap_hop_delay_seconds{from="a",to="b",quantile="0.5"}', values: 0.01+0x9 0.2+0x120}
      - {series: 'sketchtap_looping_packets_per_second', values: 0+0x9 500+0x120}
      - {series: 'sketchtap_last_reload_successful', values: 1+0x9 0+0x120}
      - {series: 'sketchtap_profiles', values: 1+0x9 2+0x120}
      - {series: 'sketchtap_store_up', values: 1+0x9 0+0x120}
      - {series: 'sketchtap_sflow_lost_datagrams_total{cause="socket"}', values: 0+0x9 0+600x120}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 9m, exp_samples: []}
      - {expr: 'count(count by (alertname) (ALERTS{alertstate="firing"}))', eval_time: 2h, exp_samples: [{labels: '{}', value: 16}]}
    alert_rule_test:
      - alertname: SketchtapAgentSilent
        eval_time: 2h
        exp_alerts:
          - {exp_labels: {agent: a, input: i}, exp_annotations: {summary: a has stopped reporting on i.}}
