"""Prometheus metrics. Most are read from the state at each scrape, so they cost nothing in between."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from anchor_core.control.queries import OVERLOAD_LIMITS
from ryu_apps.monitoring.timings import SECONDS
from ryu_apps.service import Service

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_STAGES = ("predict", "plan", "steer", "work", "total")
_STATES = ("starting", "checking", "silent", "ready", "draining", "stopping", "failed")
_PARTS = ("state", "clock", "history", "store", "controller")  # These have a sample even while they have no error.

# Name, then the key of `Queries.status` and the help text.
_GAUGES = {
    "ready": (
        "ready",
        "1 if every switch is in sync, every anchor's association is proven, the core carries packets "
        "and the state can be stored.",
    ),
    "paused": ("paused", "1 while an operator has paused relocations."),
    "slot": ("slot", "The number of the current slot."),
    "slot_length_seconds": ("slot_seconds", "The configured length of a slot."),
    "ues": ("ues", "UEs that have a session."),
    "sessions": ("sessions", "PDU sessions."),
    "sessions_moving": ("moving", "Sessions in mid-relocation."),
    "sessions_set_aside": ("sessions_set_aside", "Sessions that have hit a bug, and are retried with back-off."),
    "sessions_waiting": ("sessions_waiting", "Sessions that wait for the controller's CPU."),
    "ues_prepared": ("ues_prepared", "UEs that have a copy prepared at the site that they are expected to need next."),
    "sessions_outside_policy": ("outside_policy", "Sessions on an anchor that their policy does not permit."),
    "rules": ("rules", "OpenFlow rules that the switches should hold."),
}
_COUNTERS = {
    "rules_refused": ("rules_refused", "Rules that a switch refused."),
    "rules_repaired": ("rules_repaired", "Rules that an audit found wrong and put right."),
    "upf_starts": ("anchors_started", "Edge anchors started."),
    "upf_stops": ("anchors_stopped", "Edge anchors stopped."),
    "upf_failures": ("anchor_failures", "Anchors that did not start, fell silent, restarted or lost their data path."),
    "unbilled_bytes": ("octets_unbilled", "Usage that a UPF reported only after the SMF's session had ended."),
    "ues_expired": ("ues_expired", "UEs removed because their positions stopped coming."),
}
# The same, for the lists whose length is the value.
_LENGTHS = {
    "controllers": ("controllers", "Controllers that have signed in on etcd. 0 without it."),
    "smfs": ("smfs", "SMFs that are associated over PFCP."),
    "smfs_silent": ("smfs_silent", "SMFs that have missed two heartbeats."),
    "ues_cut_off": ("cut_off", "UEs whose downlink is lost since an outage, or since their gNB left the inventory."),
    "gnbs_unlisted": ("unlisted_gnbs", "gNBs that an SMF has named and the inventory lacks."),
    "links_down": ("links_down", "Links between switches that are down."),
    "links_flapping": ("links_flapping", "Links that keep failing, and are avoided."),
    "upfs_flapping": ("upfs_flapping", "UPFs that keep falling silent or failing."),
    "switch_clashes": ("switch_clashes", "Hosts that claim a switch's datapath id."),
    "gateways_down": ("gateways_down", "Of several gateways, those that are not in use."),
    "tunnels_too_small": ("tunnels_too_small", "VXLAN links that lose large packets."),
}
# The same, for the keys of the last `slot` event.
_PLAN = {
    "latency": ("f1", "The last plan's 90th percentile of latency (f1), in the topology's unit."),
    "deployment_overhead": ("f2", "The last plan's cost of starting and stopping anchors (f2)."),
    "relocation_overhead": ("f3", "Links that the last plan's relocations cross, summed over UEs (f3)."),
    "objective": ("objective", "The last plan's weighted sum of its three normalised terms."),
    "overflow_ues": ("overflow", "UEs for which the last plan found no room on an edge anchor."),
}
# The same, for the keys of each of `Queries.anchors`.
_UPFS = {
    "ues": ("ues", "UEs that the anchor serves."),
    "sessions": ("sessions", "Session copies that the anchor holds."),
    "load_mbps": ("load_mbps", "Measured traffic of the anchor's UEs in Mbit/s, if counters are read."),
}
# The same, for the keys of each of `Queries.queues`.
_QUEUES = {
    "queued_requests": ("queued", "Requests that wait to be sent to the UPF."),
    "unanswered_requests": ("unanswered", "Requests that have been sent to the UPF, and await its response."),
    "queue_wait_seconds": ("urgent_wait", "How long the oldest modification or deletion of an SMF's has been queued."),
    "demand_per_second": ("urgent_demand", "The SMFs' modifications and deletions, to be held against pfcp_rate."),
    "waiting_readings": ("readings", "Sessions whose usage waits to be read."),
}


class Metrics:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._registry = CollectorRegistry()  # Not the global one, which other Ryu apps may use.
        self._stages = Histogram(
            "anchor_slot_stage_seconds", "Time of each stage of a slot.", ["stage"], buckets=SECONDS, registry=None
        )
        self._requests = Counter(
            "anchor_http_requests", "REST requests answered.", ["method", "route", "status"], registry=None
        )
        self._durations = Histogram(
            "anchor_http_request_seconds", "Time to answer over REST.", ["method"], buckets=SECONDS, registry=None
        )
        for stage in _STAGES:
            self._stages.labels(stage)
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        service.events.listeners.append(self._note_event)

    def text(self) -> bytes:
        return generate_latest(self._registry)

    def note_request(self, method: str, route: str, status: int, seconds: float) -> None:
        self._requests.labels(method, route, status).inc()
        self._durations.labels(method).observe(seconds)

    def collect(self) -> Iterator[Metric]:
        queries, status, error = self._service.queries, self._service.status(), self._service.store_error
        yield from _of_status(status)
        yield _gauge("store_failing", "1 while the state cannot be stored, and so nothing changes.", bool(error))
        text = "From each connected UE's cell to its confirmed anchor, now, in the topology's unit."
        yield _labelled("latency", text, "statistic", queries.latency())
        down = set(status["switches_down"])
        up = {name: name not in down for name in self._service.wiring.index}
        yield _labelled("switch_up", "1 if the switch is connected.", "switch", up)
        yield from _of_anchors(self._service.anchors(queries))
        yield from _of_applications(queries.applications())
        queues = queries.queues()
        for name, (key, text) in _QUEUES.items():
            yield _labelled(f"upf_{name}", text, "site", {site: queue[key] for site, queue in queues.items()})
        yield _gauge("pfcp_rate", "The configured pace at each UPF.", self._service.config.control.pfcp_rate)
        timings = (term.timings.responses, term.timings.commits) if (term := self._service.term) else ()
        for collector in (self._stages, self._requests, self._durations, *timings):
            for family in collector.collect():
                family.samples = [sample for sample in family.samples if not sample.name.endswith("_created")]
                yield family

    def _note_event(self, name: str, data: dict[str, Any]) -> None:
        if name == "slot":
            for stage, seconds in data["seconds"].items():
                self._stages.labels(stage).observe(seconds)


def _of_status(status: Mapping[str, Any]) -> Iterator[Metric]:
    for name, (key, text) in _GAUGES.items():
        yield _gauge(name, text, status[key])
    for name, (key, text) in _COUNTERS.items():
        yield CounterMetricFamily(f"anchor_{name}", text, status[key])
    for name, (key, text) in _PLAN.items():
        yield _gauge(f"plan_{name}", text, (status["last_slot"] or {}).get(key))
    target = status.get("latency_target") or {}
    yield _gauge("latency_target", "The target for the latency's 90th percentile, if one is set.", target.get("target"))
    yield _gauge("latency_on_target_ratio", "The share of the last 60 slots that kept to it.", target.get("on_target"))
    yield _gauge("leader", "1 unless this controller is a standby.", status["role"] == "leader")
    for name, (key, text) in _LENGTHS.items():
        yield _gauge(name, text, len(status.get(key, ())))
    errors = {part: part in status["errors"] for part in (*_PARTS, *status["errors"])}
    yield _labelled("error", "1 while /v1/status has an error of this part.", "part", errors)
    binding = {limit: limit == (status["overload"] or {}).get("limit") for limit in OVERLOAD_LIMITS}
    yield _labelled("overloaded", "1 while this limit makes the controller refuse new sessions.", "limit", binding)
    roles = [port["role"] for port in status["ports_down"]]
    ports = {role: roles.count(role) for role in ("gnb", "gateway", "host")}
    yield _labelled("ports_down", "Switch ports of gNBs, gateways and other hosts that are down.", "role", ports)
    yield _labelled("switches", "Switches: all, those connected, and those in sync.", "state", status["switches"])
    for name, label, text in (
        ("relocations", "outcome", "Moves: placed (from the core), moved (edge to edge), to_core or abandoned."),
        ("pfcp", "trouble", "Requests refused in overload or answered late, orphans ended, and reports given up."),
        ("slot_failures", "cause", "Slots that overran, or whose predictor or planner failed."),
    ):
        yield _labelled(name, text, label, status[name], CounterMetricFamily)


def _of_anchors(anchors: Mapping[str, Any]) -> Iterator[Metric]:
    shown = {anchor["site"]: anchor for anchor in (anchors["core"], *anchors["anchors"])}
    up = {site: anchor["state"] in ("ready", "draining") for site, anchor in shown.items()}
    yield _labelled("upf_up", "1 if the anchor is associated and answers heartbeats.", "site", up)
    paths = {site: anchor["path"] for site, anchor in shown.items()}
    broken = {site: bool(path["fault"]) for site, path in paths.items()}
    yield _labelled("upf_path_broken", "1 if the anchor's port is down, or it fails its probes.", "site", broken)
    for side in ("n3", "n6"):
        proven = {site: path[f"{side}_proven"] for site, path in paths.items()}
        yield _labelled(f"upf_{side}_proven", f"1 if probes get through the anchor's {side.upper()}.", "site", proven)
    for name, (key, text) in _UPFS.items():
        yield _labelled(f"upf_{name}", text, "site", {site: anchor[key] for site, anchor in shown.items()})
    states = [anchor["state"] for anchor in anchors["anchors"]]
    counts = {state: states.count(state) for state in _STATES}
    yield _labelled("upfs", "Edge anchors in each state.", "state", counts)


def _of_applications(counts: Mapping[str, Any]) -> Iterator[Metric]:
    yield _gauge("af_subscriptions", "Subscriptions of edge applications.", counts["subscriptions"])
    yield _gauge("af_ues_waiting", "UEs whose move waits for an application.", counts["ues_waiting"])
    yield _gauge("af_notifications_owed", "Notifications not yet accepted.", counts["notifications_owed"])
    for name, text in (
        ("notifications", "Attempts that were accepted, rejected or failed, and notifications given_up."),
        ("answers", "What applications answered to a move: approved, refused, or none in time."),
    ):
        yield _labelled(f"af_{name}", text, "outcome", counts[name], CounterMetricFamily)


def _gauge(name: str, text: str, value: float | None) -> Metric:
    """A value of None leaves the gauge without a sample."""
    return GaugeMetricFamily(f"anchor_{name}", text, value)


def _labelled(name: str, text: str, label: str, values: Mapping[str, Any], kind: Any = GaugeMetricFamily) -> Any:
    family = kind(f"anchor_{name}", text, labels=[label])
    for key, value in values.items():
        if value is not None:
            family.add_metric([key], value)
    return family
