"""An emulation's report, for people."""

from __future__ import annotations

from typing import Any

from anchorctl.terminal.output import table

_FAULT_COLUMNS = ("fault", "probes_sent", "probes_lost", "probes_misrouted", "probes_via_core", "recovered_after")


def summary(report: dict[str, Any]) -> str:
    audit = report["audit"]
    lines = {
        "network": "{switches} switches, {links} links, {ues} UEs, {slots} slots",
        "probes": "{probes_sent} sent, {probes_lost} lost, {probes_misrouted} misrouted, {probes_via_core} via core",
        "relocations": "{relocations} probed of {relocations_total}, {relocations_covered} from start to end",
        "anchors": "{anchors_started} started, {anchors_stopped} stopped",
        "handovers": "{handovers}, with {end_markers} end markers",
    }
    rows: list[tuple[str, Any]] = [(name, text.format(**report)) for name, text in lines.items()]
    round_trips = [key for key in report if key.endswith("round_trip_ms")]
    for key in (*round_trips, "slot_work_seconds", "slot_total_seconds", "usage", "smf", "application"):
        if report.get(key):
            rows.append((key.replace("_", " "), {name.replace("_", " "): n for name, n in report[key].items()}))
    rows += [(f"reaction ms, {kind.replace('_', ' ')}", times) for kind, times in report["reaction_ms"].items()]
    if report["settings_changed"]:
        rows.append(("settings changed", report["settings_changed"]))
    checked = "{problems} problems in {sessions} sessions, {ue_rules} rules and {session_copies} copies"
    rows += [("audit", checked.format(**audit)), *(("", problem) for problem in audit["first_problems"])]
    if not report["faults"]:
        return table(rows)
    header = ("fault", "sent", "lost", "misrouted", "via core", "recovered (s)", "")
    return f"{table(rows)}\n\n{table(map(_fault_row, report['faults']), header)}"


def _fault_row(fault: dict[str, Any]) -> list[Any]:
    rest = {key.replace("_", " "): value for key, value in fault.items() if key not in _FAULT_COLUMNS and value}
    return [*(fault[key] for key in _FAULT_COLUMNS), rest]
