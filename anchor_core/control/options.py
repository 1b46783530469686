"""The controller's timers and limits. `docs/configuration.md` describes each."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class ControlOptions:
    pfcp_address: str = "127.0.0.1"
    smf_peers: tuple[str, ...] = ("127.0.0.0/8",)
    smf_port: int = 0
    pfcp_rate: float = 500.0
    dnn: str = "internet"
    smf_patience_seconds: float = 3.0
    orphan_checks_per_second: float = 100.0
    watch_seconds: float = 120.0
    drain_seconds: float = 1.5
    notice_seconds: float = 0.0
    ack_seconds: float = 2.0
    handover_guard_seconds: float = 0.1
    guard_every_handover: bool = False
    heartbeat_seconds: float = 0.5
    heartbeat_misses: int = 6
    probe_seconds: float = 1.0
    start_timeout_seconds: float = 30.0
    avoid_seconds: float = 60.0
    audit_seconds: float = 60.0
    expire_seconds: float = 300.0
    max_sessions: int = 250_000
    read_counters: bool = False
