groups:
  - name: ryu-anchor
    rules:
      - alert: AnchorControllerDown
        expr: up{job="ryu-anchor"} == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: The controller cannot be scraped
          description: >-
            Traffic goes on, but nothing is planned and no new session is accepted. A wrong token looks the same.

      - alert: AnchorStoreFailing
        expr: anchor_store_failing == 1
        labels: {severity: critical}
        annotations:
          summary: The state cannot be stored
          description: Nothing changes until it can. Look for a full disk under state_dir, or etcd without a quorum.

      - alert: AnchorCoreDown
        expr: anchor_upf_up{site="core"} == 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: The core anchor does not answer
          description: New UEs, and those of a failed edge anchor, have nowhere to go.

      - alert: AnchorPathBroken
        expr: anchor_upf_path_broken == 1
        labels: {severity: critical}
        annotations:
          summary: "The anchor at {{ $labels.site }} carries no packets"
          description: Its UEs have left it, if they had anywhere to go. `anchorctl anchors` says what is broken.

      - alert: AnchorPortDown
        expr: anchor_ports_down{role!="host"} > 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "The switch port of a {{ $labels.role }} is down"
          description: All traffic through it is lost. /v1/status names it.

      - alert: AnchorGatewayDown
        expr: anchor_gateways_down > 0
        for: 15s
        labels: {severity: warning}
        annotations:
          summary: "Gateways are down: {{ $value }}"
          description: Traffic leaves by the others. /v1/status names them.

      - alert: AnchorTunnelTooSmall
        expr: anchor_tunnels_too_small > 0
        labels: {severity: critical}
        annotations:
          summary: "Tunnels lose large packets: {{ $value }}"
          description: /v1/status names them, and the MTU that they need.

      - alert: AnchorNoStandby
        expr: anchor_controllers == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The leader has no standby
          description: If it fails now, attaches and handovers wait until it has restarted.

      - alert: AnchorSmfSilent
        expr: anchor_smfs_silent > 0
        labels: {severity: critical}
        annotations:
          summary: An SMF does not answer heartbeats
          description: Its sessions are kept and still forward, but no UE can attach, wake or hand over.

      - alert: AnchorUesCutOff
        expr: anchor_ues_cut_off > 0
        labels: {severity: warning}
        annotations:
          summary: "UEs are cut off: {{ $value }}"
          description: /v1/status names them, and says what to do.

      - alert: AnchorSessionsSetAside
        expr: anchor_sessions_set_aside > 0
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "Sessions have hit a bug: {{ $value }}"
          description: They keep their anchors but cannot move. The log has the tracebacks.

      - alert: AnchorPfcpTrouble
        expr: increase(anchor_pfcp_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "PFCP: {{ $labels.trouble }}"
          description: The log says which requests or sessions. An overload ends when the UEs have retried.

      - alert: AnchorOverloaded
        expr: anchor_overloaded == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "New sessions are refused: {{ $labels.limit }}"
          description: /v1/status gives the reason under overload.

      - alert: AnchorHandoversSlow
        expr: |
          histogram_quantile(0.5, rate(anchor_pfcp_response_seconds_bucket{request="modification"}[1m])) > 0.25
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: Half of the SMF's modifications take over 0.25 s
          description: Compare the UPFs' queues, the commits' time and the CPU on the dashboard.

      - alert: AnchorCommitsSlow
        expr: histogram_quantile(0.5, rate(anchor_commit_seconds_bucket[1m])) > 0.05
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: Half of the commits take over 50 ms
          description: A handover waits for several. Check the disk under state_dir, or etcd's disks and network.

      - alert: AnchorUsageUnbilled
        expr: increase(anchor_unbilled_bytes_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Usage has come too late to be billed
          description: The log has each UE and its octets.

      - alert: AnchorFlapping
        expr: anchor_links_flapping + anchor_upfs_flapping > 0
        labels: {severity: warning}
        annotations:
          summary: A link or a UPF keeps failing
          description: /v1/status names it. It is avoided where that can be done, until it is steady.

      - alert: AnchorSwitchClash
        expr: anchor_switch_clashes > 0
        labels: {severity: warning}
        annotations:
          summary: Another host claims the datapath id of a switch, and is refused
          description: /v1/status names both under switch_clashes.

      - alert: AnchorError
        expr: anchor_error{part!~"store|planner|predictor"} == 1
        labels: {severity: warning}
        annotations:
          summary: "The controller has an error: {{ $labels.part }}"
          description: /v1/status explains it under errors.

      - alert: AnchorSwitchDown
        expr: anchor_switch_up == 0
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "Switch {{ $labels.switch }} is not connected"
          description: It forwards with its last rules, and UEs that need it cannot move.

      - alert: AnchorLinkDown
        expr: anchor_links_down > 0
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "Links are down: {{ $value }}"
          description: /v1/status lists them.

      - alert: AnchorUpfFailed
        expr: increase(anchor_upf_failures_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: An anchor has failed or restarted
          description: The log names it. An edge anchor's UEs go to the core and are placed again.

      - alert: AnchorRulesRefused
        expr: increase(anchor_rules_refused_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A switch refuses rules
          description: Its tables may be full. The log names it.

      - alert: AnchorSlotsFailing
        expr: increase(anchor_slot_failures_total[5m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "Slots fail: {{ $labels.cause }}"
          description: >-
            UEs keep their anchors when a slot overruns or the planner fails,
            and are planned where they are when the predictor does.

      - alert: AnchorSlotsSlow
        expr: |
          rate(anchor_slot_stage_seconds_sum{stage="work"}[5m]) / rate(anchor_slot_stage_seconds_count{stage="work"}[5m])
            > ignoring (stage) anchor_slot_length_seconds / 2
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A slot's work takes over half the slot
          description: Compare the stages on the dashboard, then lengthen the slot or choose a faster strategy.

      - alert: AnchorRelocationsAbandoned
        expr: |
          sum without (outcome) (rate(anchor_relocations_total{outcome="abandoned"}[5m]))
            > 0.1 * sum without (outcome) (rate(anchor_relocations_total[5m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over a tenth of moves are abandoned
          description: Those UEs stay where they were. /v1/anchors shows each UPF's last refusal.

      - alert: AnchorLatencyTargetMissed
        expr: anchor_latency_on_target_ratio < 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The latency target is missed in over a tenth of the slots
          description: Allow more anchors, free drained sites, or raise target_latency. `anchorctl size` says what can be kept.

      - alert: AnchorLeftPaused
        expr: anchor_paused == 1
        for: 1h
        labels: {severity: info}
        annotations:
          summary: Relocations have been paused for an hour
          description: DELETE /v1/pause resumes them.
