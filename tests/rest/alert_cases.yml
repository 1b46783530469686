# For `promtool test rules`. Instance "ill" has every fault from minute 10 on. Instance "well" has only harmless blips.
rule_files: [../../docker/prometheus/alerts.yml]
evaluation_interval: 20s
tests:
  - interval: 20s
    input_series:
      - {series: 'up{job="ryu-anchor", instance="ill"}', values: 1x29 0x200}
      - {series: 'anchor_store_failing{instance="ill"}', values: 0x29 1x200}
      - {series: 'anchor_upf_up{instance="ill", site="core"}', values: 1x29 0x200}
      - {series: 'anchor_switch_up{instance="ill", switch="007"}', values: 1x29 0x200}
      - {series: 'anchor_links_down{instance="ill"}', values: 0x29 2x200}
      - {series: 'anchor_upf_path_broken{instance="ill", site="12"}', values: 0x29 1x20 0x180}
      - {series: 'anchor_ports_down{instance="ill", role="gnb"}', values: 0x29 1x200}
      - {series: 'anchor_gateways_down{instance="ill"}', values: 0x29 1x200}
      - {series: 'anchor_tunnels_too_small{instance="ill"}', values: 0x29 1x20 0x180}
      - {series: 'anchor_controllers{instance="ill"}', values: 2x29 1x200}
      - {series: 'anchor_smfs_silent{instance="ill"}', values: 0x29 1x20 0x180}
      - {series: 'anchor_ues_cut_off{instance="ill"}', values: 0x29 3x20 0x180}
      - {series: 'anchor_sessions_set_aside{instance="ill"}', values: 0x29 1x20 0x180}
      - {series: 'anchor_pfcp_total{instance="ill", trouble="orphans_ended"}', values: 0x29 1x200}
      - {series: 'anchor_overloaded{instance="ill", limit="pfcp_rate"}', values: 0x29 1x20 0x180}
      - {series: 'anchor_unbilled_bytes_total{instance="ill"}', values: 0x29 100x200}
      - {series: 'anchor_links_flapping{instance="ill"}', values: 0x230}
      - {series: 'anchor_upfs_flapping{instance="ill"}', values: 0x29 1x20 0x180}
      - {series: 'anchor_switch_clashes{instance="ill"}', values: 0x29 1x20 0x180}
      - {series: 'anchor_error{instance="ill", part="clock"}', values: 0x29 1x20 0x180}
      - {series: 'anchor_pfcp_response_seconds_bucket{instance="ill", request="modification", le="0.25"}', values: 0+10x29 290x20 300+10x180}
      - {series: 'anchor_pfcp_response_seconds_bucket{instance="ill", request="modification", le="2.5"}', values: 0+10x230}
      - {series: 'anchor_pfcp_response_seconds_bucket{instance="ill", request="modification", le="+Inf"}', values: 0+10x230}
      - {series: 'anchor_commit_seconds_bucket{instance="ill", le="0.05"}', values: 0+10x29 290x20 300+10x180}
      - {series: 'anchor_commit_seconds_bucket{instance="ill", le="0.5"}', values: 0+10x230}
      - {series: 'anchor_commit_seconds_bucket{instance="ill", le="+Inf"}', values: 0+10x230}
      - {series: 'anchor_latency_on_target_ratio{instance="ill"}', values: 1x29 0.5x200}
      - {series: 'anchor_paused{instance="ill"}', values: 0x29 1x200}
      - {series: 'anchor_upf_failures_total{instance="ill"}', values: 0x29 1x200}
      - {series: 'anchor_rules_refused_total{instance="ill"}', values: 0x29 1x200}
      - {series: 'anchor_slot_failures_total{instance="ill", cause="planner"}', values: 0x29 4+4x200}
      - {series: 'anchor_slot_length_seconds{instance="ill"}', values: 5x230}
      - {series: 'anchor_slot_stage_seconds_count{instance="ill", stage="work"}', values: 0+4x230}
      - {series: 'anchor_slot_stage_seconds_sum{instance="ill", stage="work"}', values: 0+1x29 41+12x200}
      - {series: 'anchor_relocations_total{instance="ill", outcome="moved"}', values: 0+80x230}
      - {series: 'anchor_relocations_total{instance="ill", outcome="abandoned"}', values: 0x29 20+20x200}

      - {series: 'up{job="ryu-anchor", instance="well"}', values: 1x35 0 1x200}
      - {series: 'up{job="other", instance="well"}', values: 0x230}
      - {series: 'anchor_store_failing{instance="well"}', values: 0x230}
      - {series: 'anchor_upf_up{instance="well", site="core"}', values: 1x35 0 1x200}
      - {series: 'anchor_upf_up{instance="well", site="12"}', values: 0x230}
      - {series: 'anchor_switch_up{instance="well", switch="007"}', values: 1x35 0 1x200}
      - {series: 'anchor_upf_path_broken{instance="well", site="12"}', values: 0x230}
      - {series: 'anchor_ports_down{instance="well", role="gateway"}', values: 0x35 1 0x200}
      - {series: 'anchor_ports_down{instance="well", role="host"}', values: 1x230}
      - {series: 'anchor_controllers{instance="well"}', values: 2x35 1x3 2x200}
      - {series: 'anchor_links_down{instance="well"}', values: 0x35 1 0x200}
      - {series: 'anchor_sessions_set_aside{instance="well"}', values: 0x35 1 0x200}
      - {series: 'anchor_pfcp_total{instance="well", trouble="orphans_ended"}', values: 3x230}
      - {series: 'anchor_overloaded{instance="well", limit="pfcp_rate"}', values: 0x35 1 0x200}
      - {series: 'anchor_unbilled_bytes_total{instance="well"}', values: 5x230}
      - {series: 'anchor_links_flapping{instance="well"}', values: 0x230}
      - {series: 'anchor_upfs_flapping{instance="well"}', values: 0x230}
      - {series: 'anchor_switch_clashes{instance="well"}', values: 0x230}
      - {series: 'anchor_error{instance="well", part="clock"}', values: 0x230}
      - {series: 'anchor_pfcp_response_seconds_bucket{instance="well", request="modification", le="0.25"}', values: 0+9x230}
      - {series: 'anchor_pfcp_response_seconds_bucket{instance="well", request="modification", le="2.5"}', values: 0+10x230}
      - {series: 'anchor_pfcp_response_seconds_bucket{instance="well", request="modification", le="+Inf"}', values: 0+10x230}
      - {series: 'anchor_commit_seconds_bucket{instance="well", le="0.05"}', values: 0+9x230}
      - {series: 'anchor_commit_seconds_bucket{instance="well", le="0.5"}', values: 0+10x230}
      - {series: 'anchor_commit_seconds_bucket{instance="well", le="+Inf"}', values: 0+10x230}
      - {series: 'anchor_latency_on_target_ratio{instance="well"}', values: 0.95x35 0.8x3 0.95x100 _x90}
      - {series: 'anchor_paused{instance="well"}', values: 1x100 0x130}
      - {series: 'anchor_upf_failures_total{instance="well"}', values: 3x32 0x200}
      - {series: 'anchor_rules_refused_total{instance="well"}', values: 3x230}
      - {series: 'anchor_slot_failures_total{instance="well", cause="overrun"}', values: 0x32 1x200}
      - {series: 'anchor_slot_length_seconds{instance="well"}', values: 5x230}
      - {series: 'anchor_slot_stage_seconds_count{instance="well", stage="work"}', values: 0+4x230}
      - {series: 'anchor_slot_stage_seconds_sum{instance="well", stage="work"}', values: 0+8x230}
      - {series: 'anchor_relocations_total{instance="well", outcome="moved"}', values: 0+95x230}
      - {series: 'anchor_relocations_total{instance="well", outcome="abandoned"}', values: 0+5x230}

    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[9m])', eval_time: 9m, exp_samples: []}
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 12m
        exp_samples:
          - {value: 1, labels: '{instance="ill", alertname="AnchorControllerDown"}'}
          - {value: 1, labels: '{instance="ill", alertname="AnchorStoreFailing"}'}
          - {value: 1, labels: '{instance="ill", alertname="AnchorCoreDown"}'}
          - {value: 1, labels: '{instance="ill", alertname="AnchorPathBroken"}'}
          - {value: 1, labels: '{instance="ill", alertname="AnchorPortDown"}'}
          - {value: 1, labels: '{instance="ill", alertname="AnchorGatewayDown"}'}
          - {value: 1, labels: '{instance="ill", alertname="AnchorTunnelTooSmall"}'}
          - {value: 1, labels: '{instance="ill", alertname="AnchorSmfSilent"}'}
          - {value: 1, labels: '{instance="ill", alertname="AnchorUesCutOff"}'}
          - {value: 1, labels: '{instance="ill", alertname="AnchorSessionsSetAside"}'}
          - {value: 1, labels: '{instance="ill", alertname="AnchorPfcpTrouble"}'}
          - {value: 1, labels: '{instance="ill", alertname="AnchorOverloaded"}'}
          - {value: 1, labels: '{instance="ill", alertname="AnchorHandoversSlow"}'}
          - {value: 1, labels: '{instance="ill", alertname="AnchorCommitsSlow"}'}
          - {value: 1, labels: '{instance="ill", alertname="AnchorUsageUnbilled"}'}
          - {value: 1, labels: '{instance="ill", alertname="AnchorFlapping"}'}
          - {value: 1, labels: '{instance="ill", alertname="AnchorSwitchClash"}'}
          - {value: 1, labels: '{instance="ill", alertname="AnchorError"}'}
          - {value: 1, labels: '{instance="ill", alertname="AnchorSwitchDown"}'}
          - {value: 1, labels: '{instance="ill", alertname="AnchorLinkDown"}'}
          - {value: 1, labels: '{instance="ill", alertname="AnchorUpfFailed"}'}
          - {value: 1, labels: '{instance="ill", alertname="AnchorRulesRefused"}'}
          - {value: 1, labels: '{instance="ill", alertname="AnchorSlotsFailing"}'}
      # The slow ones have joined them, and those for a single failure have cleared.
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing", alertname!~".*(Down|Failing)"})
        eval_time: 71m
        exp_samples:
          - {value: 1, labels: '{instance="ill", alertname="AnchorSlotsSlow"}'}
          - {value: 1, labels: '{instance="ill", alertname="AnchorRelocationsAbandoned"}'}
          - {value: 1, labels: '{instance="ill", alertname="AnchorLatencyTargetMissed"}'}
          - {value: 1, labels: '{instance="ill", alertname="AnchorLeftPaused"}'}
          - {value: 1, labels: '{instance="ill", alertname="AnchorNoStandby"}'}
      - {expr: 'count_over_time(ALERTS{alertstate="firing", instance="well"}[75m])', eval_time: 75m, exp_samples: []}
