"""The controller's timers and limits. `docs/configuration.md` describes each."""

from __future__ import annotations

from dataclasses import dataclass

from anchor_core.control.option_types import Address, Amount, Count, Dnn, Flag, Networks, Port, Positive


@dataclass(frozen=True)
class ControlOptions:
    pfcp_address: Address = "127.0.0.1"
    smf_peers: Networks = ("127.0.0.0/8",)
    smf_port: Port = 0
    pfcp_rate: Positive = 500.0
    dnn: Dnn = "internet"
    smf_patience_seconds: Positive = 3.0
    orphan_checks_per_second: Amount = 100.0
    watch_seconds: Amount = 120.0
    drain_seconds: Amount = 1.5
    notice_seconds: Amount = 0.0
    ack_seconds: Amount = 2.0
    handover_guard_seconds: Amount = 0.1
    guard_every_handover: Flag = False
    heartbeat_seconds: Positive = 0.5
    heartbeat_misses: Count = 6
    probe_seconds: Amount = 1.0
    start_timeout_seconds: Positive = 30.0
    avoid_seconds: Amount = 60.0
    audit_seconds: Amount = 60.0
    expire_seconds: Amount = 300.0
    max_sessions: Count = 250_000
    read_counters: Flag = False
