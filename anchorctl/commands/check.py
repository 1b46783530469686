from __future__ import annotations

import argparse
import contextlib
import os
import socket
import ssl
import sys
import tempfile
import time
from collections.abc import Iterator
from ipaddress import ip_address, ip_network
from typing import Any
from urllib.parse import urlsplit

from anchor_core.errors import InputError
from anchor_core.network.inventory import CORE_NAME, Inventory
from anchor_core.pfcp import values
from anchor_core.step import Planner
from anchor_core.text.printable import printable
from anchor_core.text.understood import understood
from anchorctl.client import Client, Unreachable
from anchorctl.options.controller import add_config_options, add_listener_options, given_flags
from anchorctl.options.planner import add_live_plan_options
from anchorctl.site import edge_scripts, probes
from anchorctl.site.switchboard import Switchboard
from anchorctl.terminal.output import show, table
from ryu_apps.configuration.config import Config, read_config, read_network
from ryu_apps.orchestrators import Orchestrator, OrchestratorError, create_orchestrator
from ryu_apps.process.listeners import Tls, api_tls, is_loopback, listen, openflow_tls
from ryu_apps.rest.guard import Guard
from ryu_apps.rest.tokens import read_tokens
from ryu_apps.storage import store
from ryu_apps.storage.etcd import moving
from ryu_apps.storage.etcd.client import Etcd

EXAMPLE = "anchorctl check --config-file anchor.conf"
_LONG_AGO_SECONDS = 10 * 365 * 86_400
_PROOFS = ("its data path is unproven", "N3 is proven, N6 unproven", "N3 and N6 are proven")

Json = dict[str, Any]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--offline", action="store_true", help="read the files, and ask no equipment")
    parser.add_argument(
        "--wait", type=float, default=10, metavar="S", help="for switches to call, if no controller runs (10)"
    )
    add_config_options(parser)
    add_listener_options(parser)
    add_live_plan_options(parser)


def run(args: argparse.Namespace) -> int:
    """0 if all is well, 1 if equipment is missing, 2 if the configuration is wrong."""
    if not 0 < args.wait < 86_400:
        raise InputError(f"--wait is {args.wait:g}; give seconds, above 0 and up to a day")
    config = read_config(args.config_file, given_flags(args))
    inventory, orchestrator, tls = _validate(config)
    stored = _stored_anchors(config, args.offline)
    report: Json = {"controller": None, "switches": [], "upfs": [], "problems": [], "warnings": []}
    report["warnings"] = list(_doubts(config, inventory))
    if not args.offline:
        controller = _client(config)
        try:
            status = controller.get("/v1/status")
        except Unreachable:
            running = {}
            _await_switches(report, config, inventory, tls, args.wait)
        else:
            anchors = controller.get("/v1/anchors")
            running = {anchor["site"]: anchor for anchor in (anchors["core"], *anchors["anchors"])}
            report["controller"] = controller.url
            if status.get("role") == "standby":
                report["warnings"].append("this controller is a standby: check the leader too, which tests data paths")
            _take_switches(report, inventory, status)
            _take_losses(report, status, {cell["cell"] for cell in controller.get("/v1/cells")["cells"]})
        report["upfs"] = list(_upfs(config, inventory, stored, running))
        report["warnings"] += _unproven(config, inventory, running)
        try:
            orchestrator.rehearse()
        except OrchestratorError as error:
            report["problems"].append(f"an anchor could not start: {error}")
    report["ok"] = not report["problems"] and all(item["ok"] for item in report["switches"] + report["upfs"])
    show(args, report, _text(report, inventory))
    return int(not report["ok"])


def _validate(config: Config) -> tuple[Inventory, Orchestrator, Tls | None]:
    """What a controller's start would read, by the same code."""
    ryu, app = config.ryu, config.app
    topology, inventory = read_network(config)
    print(understood(app.topology or app.inventory, topology.reading), file=sys.stderr)
    config.plan.check(topology)
    Planner(config.plan)
    Guard(app, ryu.wsapi_host)
    api_tls(app)
    return inventory, create_orchestrator(config, inventory), openflow_tls(ryu)


def _stored_anchors(config: Config, offline: bool) -> Json:
    """From a copy, since a running controller holds the lock."""
    if config.app.etcd:
        Etcd(config.app)
        return {} if offline else store.unpacked(moving.read(config.app)).get("anchor", {})
    folder = config.app.state_dir
    if not folder or not os.path.exists(os.path.join(folder, store.FILE_NAME)):
        return {}
    with tempfile.TemporaryDirectory() as scratch:
        store.back_up(folder, os.path.join(scratch, store.FILE_NAME))
        with contextlib.closing(store.Store(scratch)) as copy:
            return copy.load().get("anchor", {})


def _doubts(config: Config, inventory: Inventory) -> Iterator[str]:
    app, ours = config.app, ip_address(config.control.pfcp_address)
    if app.etcd and not app.n4_interface:
        yield "without n4_interface, something else must bring the N4 address to whichever controller leads"
    if not (app.state_dir or app.etcd):
        yield "state_dir is none, so a restart of the controller ends every session"
    if not (app.api_cert or is_loopback(config.ryu.wsapi_host)):
        yield "REST leaves this machine without TLS, so tokens and UEs' names travel in the clear: set api_cert"
    if any(url.scheme == "http" and not is_loopback(url.hostname or "") for url in map(urlsplit, app.etcd)):
        yield "etcd is reached without TLS, so every session travels in the clear: use https:// and etcd_ca"
    if not app.inventory:
        yield "there is no inventory, so the lab's numbering applies"
    if not inventory.gateway or not inventory.ue_pools:
        yield "without a `gateway` and `ue_pools`, traffic from the data network is not steered"
    addresses = [ip_address(upf.pfcp[0]) for upf in (inventory.core, *inventory.upfs)]
    if ours.is_loopback and not all(address.is_loopback for address in addresses):
        yield f"pfcp_host is {ours}, which UPFs on other machines cannot reach"
    if any(address.version != ours.version for address in addresses):
        yield f"PFCP has one socket, on IPv{ours.version}, and some UPFs have addresses of the other version"
    if not ours.is_loopback and all(ip_network(peer).is_loopback for peer in config.control.smf_peers):
        yield "smf_peers holds only loopback addresses, so an SMF on another machine is not heard"


def _client(config: Config) -> Client:
    app, host = config.app, config.ryu.wsapi_host
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    tokens = read_tokens(app.read_token_file) or read_tokens(app.token_file)
    tls = None
    if app.api_cert:  # We hold the very certificate, so neither its signer nor its name matters.
        tls = ssl.create_default_context(cafile=app.api_cert)
        tls.check_hostname = False
        tls.verify_flags = ssl.VerifyFlags(0x80000)  # VERIFY_X509_PARTIAL_CHAIN, which Python 3.9 does not name.
    host = f"[{host}]" if ":" in host else host
    ports = [port for port in (config.ryu.wsapi_port, app.api_port) if port] or [0]
    port = next((port for port in reversed(ports) if _listens(host.strip("[]"), port)), ports[0])
    return Client(f"{'https' if tls else 'http'}://{host}:{port}", tokens[0].decode() if tokens else None, tls)


def _listens(host: str, port: int) -> bool:
    """Only under Ryu does api_port count, and we cannot tell which launcher is in use."""
    with contextlib.suppress(OSError), socket.create_connection((host, port), 2):
        return True
    return False


def _take_switches(report: Json, inventory: Inventory, status: Json) -> None:
    if status["switches"]["total"] != len(inventory.switches) or set(status["switches_down"]) - set(inventory.switches):
        report["problems"].append("the running controller has another inventory: run `anchorctl reload`")
        return
    for name in inventory.switches:
        ok = name not in status["switches_down"]
        detail = "connected" if ok else "not connected"
        report["switches"].append({"switch": name, "ok": ok, "answers": ok, "detail": detail})
    claim = "{address} claims the datapath id of switch {switch}, and is refused: {reason}"
    report["problems"] += map(claim.format_map, status.get("switch_clashes", ()))
    report["problems"] += [f"the link from {a} to {b} is down" for a, b in status["links_down"]]
    report["problems"] += map("port {port} of switch {switch} {fault}".format_map, status.get("cables_misplaced", ()))
    report["problems"] += [f"{stage}: {error}" for stage, error in status["errors"].items()]


def _take_losses(report: Json, status: Json, cells_with_ues: set[str]) -> None:
    """A port that is down is a failure where it costs packets now. A gNB may just be switched off."""
    for port in status["ports_down"]:
        costs = port["role"] == "gateway" or (port["role"] == "gnb" and port["name"] in cells_with_ues)
        text = "port {port} of switch {switch}, to {name} ({role}), is down or silent".format_map(port)
        report["problems" if costs else "warnings"].append(text)
    for path in status.get("gnbs_unreached", ()):
        cure = f"run `anchorctl edge site {path['site']}` there again"
        report["problems"] += [
            f"the UPF at {path['site']} does not reach the gNB of {cell}: {cure}" for cell in path["cells"]
        ]
    report["problems"] += [f"the gateway {name} is down" for name in status["gateways_down"]]
    for key, kind, text in (
        ("tunnels_too_small", "problems", "the tunnel from {link[0]} to {link[1]} is too small: {fault}"),
        ("tunnels", "warnings", "the tunnel from {link[0]} to {link[1]} has not been measured yet"),
    ):
        report[kind] += [text.format_map(one) for one in status[key] if one.get("largest_packet") is None]
    report["problems"] += ["{ue} is cut off. {reason}".format_map(one) for one in status["cut_off"]]


def _unproven(config: Config, inventory: Inventory, running: Json) -> Iterator[str]:
    if not running and any(link.vxlan for link in inventory.links):
        yield "only a running controller can measure the tunnels' MTU: check again once it has started"
    if not config.control.probe_seconds:
        yield "probe_seconds is 0, so no anchor's data path is tested"
    elif not running:
        yield "only a running controller can test the anchors' data paths: check again once it has started"
    elif inventory.gateway and not inventory.probe:
        yield "N6 is unproven: give the controller addresses of its own, under `probe` in the inventory"


def _await_switches(report: Json, config: Config, inventory: Inventory, tls: Tls | None, seconds: float) -> None:
    ryu, port = config.ryu, config.ryu.openflow_port
    try:
        listener = listen(ryu.ofp_listen_host, port, "ofp_listen_host and its port")
    except InputError as error:
        report["problems"].append(f"no controller answers over REST, and this check {error}")
        return
    print(f"No controller runs. Waiting up to {seconds:g} s for the switches on port {port}.", file=sys.stderr)
    with contextlib.closing(Switchboard(listener, tls)) as callers:
        callers.serve(seconds, lambda: callers.switches.keys() >= set(inventory.switches.values()))
    report["problems"] += callers.failures
    for dpid in sorted(callers.switches.keys() - inventory.switches.values()):
        report["warnings"].append(f"the datapath {dpid:016x} called, and is not in the inventory")
    for name, dpid in inventory.switches.items():
        called = dpid in callers.switches
        found = callers.switches[dpid].ports if called else {}
        faults = [
            f"port {port}, {what}, is {'down' if port in found else 'missing'}"
            for port, what in sorted(edge_scripts.ports(inventory, name).items())
            if not found.get(port)
        ]
        detail = ("; ".join(faults) or "answers, with every port up") if called else "did not call"
        report["switches"].append({"switch": name, "ok": called and not faults, "answers": called, "detail": detail})


def _upfs(config: Config, inventory: Inventory, stored: Json, running: Json) -> Iterator[Json]:
    """A running controller speaks for the UPFs that it is associated with. The others are asked."""
    upfs = (inventory.core, *inventory.upfs)
    served = {site for site, anchor in running.items() if anchor["state"] in ("ready", "draining")}
    old = values.number(values.time_stamp(time.time() - _LONG_AGO_SECONDS))
    stamps = {upf.pfcp: stored.get(upf.site, {}).get("our_stamp", old) for upf in upfs if upf.site not in served}
    troubles = probes.ask_upfs(stamps, config.app.pfcp_host)
    for upf in upfs:
        trouble, state = troubles.get(upf.pfcp), running.get(upf.site, {}).get("state")
        on_demand = upf.site != CORE_NAME and config.app.orchestrator != "static"
        path = running[upf.site]["path"] if state else None
        if path and path["fault"]:
            ok, detail = False, f"carries no packets: {path['fault']}"
        elif path and upf.site in served:
            proof = _PROOFS[path["n3_proven"] + path["n6_proven"]]
            ok, detail = True, f"associated, with {running[upf.site]['sessions']} sessions; {proof}"
            if path["n3_proven"]:
                detail += f"; it has reached {path.get('gnbs_proven', 0)} of {len(inventory.gnbs)} gNBs"
        elif state == "failed" or (state and upf.site == CORE_NAME):
            refusal = running[upf.site]["last_refusal"]
            why = f"it refused {refusal}" if refusal else trouble or "it answers now"
            ok, detail = False, f"{state}: {why}"
        elif trouble and on_demand:
            ok, detail = True, state or "not running; it starts on demand"
        else:
            ok, detail = not trouble, trouble or "answers"
        pfcp = "{}:{}".format(*upf.pfcp)
        yield {"site": upf.site, "ok": ok, "answers": not trouble, "detail": detail, "pfcp": pfcp, "path": path}


def _text(report: Json, inventory: Inventory) -> str:
    counts = f"{len(inventory.switches)} switches, {len(inventory.gnbs)} gNBs, {len(inventory.upfs)} edge sites"
    lines = [f"The configuration is valid: {counts}."]
    if report["controller"]:
        lines.append(f"A controller runs at {report['controller']}.")
    found = [(item, f"switch {item['switch']}") for item in report["switches"]]
    found += [(item, f"UPF {item['site']} ({item['pfcp']})") for item in report["upfs"]]
    if found:
        lines.append(table(("ok" if item["ok"] else "FAIL", name, item["detail"]) for item, name in found))
    lines += [f"FAIL: {printable(problem)}" for problem in report["problems"]]
    return "\n".join(lines + [f"warning: {printable(warning)}" for warning in report["warnings"]])
