from __future__ import annotations

import argparse
import os
import re
import subprocess
from collections.abc import Iterable, Mapping
from typing import TypeVar

from anchor_core.errors import InputError
from anchor_core.network.inventory import GTPU_OVERHEAD, Inventory
from anchor_core.network.inventory_file import read_inventory
from anchorctl.options.controller import add_config_options, given_flags
from anchorctl.site import boot, edge_scripts
from anchorctl.terminal.output import show
from ryu_apps.configuration.config import Config, read_config, read_network

EXAMPLE = "anchorctl edge switch west --controller 172.22.0.1 --gnb eth1,eth2 --port eth3,eth4"
_HEADROOM = 100  # Of a device's MTU above the UEs'. It holds GTP-U, and VXLAN round it.
T = TypeVar("T")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("role", choices=("switch", "gnb", "site", "gateway"), help="what the machine is")
    parser.add_argument("name", nargs="?", metavar="NAME", help="the switch, cell, gateway or site (or `core`)")
    parser.add_argument("--apply", action="store_true", help="run the script here, as root, instead of printing it")
    parser.add_argument("--mtu", type=int, help="of each device (100 above the inventory's ue_mtu: 1600)")
    parser.add_argument("--once", action="store_true", help="keep nothing for the next boot")
    parser.add_argument("--root", default="/", metavar="DIR", help="keep it under this folder's etc/ instead (/)")
    parser.add_argument("--userspace", action="store_true", help="Open vSwitch runs without its kernel module")
    add_config_options(parser)
    switch = parser.add_argument_group("a switch")
    switch.add_argument("--bridge", default="br-anchor", metavar="NAME", help="its bridge (br-anchor)")
    switch.add_argument("--controller", metavar="HOST,…", help="where it reaches each controller (ofp_listen_host)")
    for flag, text in (
        ("--gnb", "with no inventory: the devices that lead to gNBs"),
        ("--port", "its other devices. With an inventory, write N=DEVICE for each, with its port's number"),
    ):
        switch.add_argument(flag, action="extend", type=_listed, default=[], metavar="DEVICE,…", help=text)
    switch.add_argument(
        "--tag-at", choices=("switch", "gnb"), default="switch", help="who copies the TEID into the MAC (switch)"
    )
    host = parser.add_argument_group("a gNB, a site or the gateway")
    host.add_argument("--device", metavar="NAME", help="its interface towards the switch")
    host.add_argument("--n6-device", metavar="NAME", help="a site's second, if the inventory gives it an `n6`")
    host.add_argument("--tun", default="ogstun", metavar="NAME", help="the UPF's TUN device (ogstun)")


def run(args: argparse.Namespace) -> None:
    config = read_config(args.config_file, given_flags(args))
    app = config.app
    if args.role == "switch" and not (app.inventory or app.topology):
        parts = _unlisted_switch(args, config)
    else:
        inventory = read_inventory(app.inventory) if app.inventory else read_network(config)[1]
        args.mtu = _mtu(args.mtu, inventory.ue_mtu)
        if args.role == "switch":
            parts = _switch(args, config, inventory)
        else:
            parts = {f"3-{args.device}": _host(args, inventory)}
    script = boot.script(parts, None if args.once else args.root)
    if args.apply:
        _apply(script)
    done = "Applied until the next boot." if args.once else f"Applied. {boot.UNIT} applies it again at each boot."
    show(args, {"script": script + "\n", "applied": args.apply}, done if args.apply else script)


def _listed(text: str) -> list[str]:
    return text.split(",")


def _mtu(given: int | None, ue_mtu: int) -> int:
    if given is None:
        return max(ue_mtu + _HEADROOM, 1500)
    least = max(ue_mtu + GTPU_OVERHEAD, 1280)
    if not least <= given < 65536:
        raise InputError(f"--mtu is {given}; give {least} to 65535, or lower the inventory's ue_mtu from {ue_mtu}")
    return given


def _bridge(args: argparse.Namespace, config: Config) -> edge_scripts.Bridge:
    controllers = [_target(host.strip(), config) for host in (args.controller or "").split(",")]
    device = _device("--bridge", args.bridge)
    return edge_scripts.Bridge(args.name, device, controllers, args.mtu, args.userspace, args.tag_at == "switch")


def _unlisted_switch(args: argparse.Namespace, config: Config) -> boot.Parts:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}", args.name or ""):
        raise InputError("name the switch, with letters, digits and dashes: `anchorctl edge switch west ...`")
    if any("=" in device for device in args.port):
        raise InputError("--port N=DEVICE needs the inventory: give --inventory, or leave the numbers out")
    if len({*args.gnb, *args.port}) < len(args.gnb) + len(args.port):
        raise InputError("name each device once, under --gnb or under --port")
    args.mtu = _mtu(args.mtu, Inventory.ue_mtu) if args.mtu is None else _mtu(args.mtu, 0)
    gnbs, others = [_device("--gnb", name) for name in args.gnb], [_device("--port", name) for name in args.port]
    return edge_scripts.unlisted_switch(_bridge(args, config), gnbs, others)


def _switch(args: argparse.Namespace, config: Config, inventory: Inventory) -> boot.Parts:
    if args.gnb:
        raise InputError("the inventory says which ports lead to gNBs: write --port N=DEVICE, or give no inventory")
    _named("switch", args.name, inventory.switches)
    known = edge_scripts.ports(inventory, args.name).keys() - edge_scripts.tunnel_ports(inventory, args.name).keys()
    devices: dict[int, str] = {}
    for pair in args.port:
        number, _, device = pair.partition("=")
        if not number.isdecimal() or int(number) not in known:
            listed = ", ".join(map(str, sorted(known)))
            raise InputError(
                f"--port {pair}: write N=DEVICE, with a port that the inventory gives {args.name}: {listed}"
            )
        if int(number) in devices or device in devices.values():
            raise InputError(f"--port {pair}: name each port and each device once")
        devices[int(number)] = _device("--port", device)
    return edge_scripts.switch(inventory, _bridge(args, config), devices)


def _host(args: argparse.Namespace, inventory: Inventory) -> Iterable[str]:
    if args.role == "gnb":
        gnb = _named("cell", args.name, {gnb.name: gnb for gnb in inventory.gnbs})
        return edge_scripts.gnb(inventory, gnb, _device("--device", args.device), args.mtu, args.userspace)
    if not inventory.ue_pools:
        raise InputError("routes need the UEs' addresses: list them under `ue_pools` in the inventory")
    if args.role == "gateway":
        if inventory.gateway is None:
            raise InputError("the inventory has no `gateway`: add one")
        named = {gateway.name: gateway for gateway in inventory.gateways}
        gateway = _named("gateway", args.name, named) if inventory.other_gateways else inventory.gateway
        return edge_scripts.gateway(inventory, gateway, _device("--device", args.device), args.mtu, args.userspace)
    upf = _named("site", args.name, {upf.site: upf for upf in (inventory.core, *inventory.upfs)})
    n3 = _device("--device", args.device)
    n6 = n3 if upf.n6 == upf.n3 else _device("--n6-device", args.n6_device)
    return edge_scripts.site(inventory, upf, n3, n6, _device("--tun", args.tun), args.mtu, args.userspace)


def _named(kind: str, name: str | None, known: Mapping[str, T]) -> T:
    if name is None or name not in known:
        some = ", ".join(list(known)[:8]) + (", …" if len(known) > 8 else "")
        wrong = "" if name is None else f"the inventory has no {kind} {name!r}: "
        raise InputError(f"{wrong}name a {kind}: {some}")
    return known[name]


def _device(flag: str, name: str | None) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,14}", name or ""):
        raise InputError(
            f"{flag} needs an interface's name, as `ip link` shows it" + (f", not {name!r}" if name else "")
        )
    return str(name)


def _target(host: str | None, config: Config) -> str:
    options = config.ryu
    host = (host or options.ofp_listen_host).strip("[]")
    if host in ("0.0.0.0", "::"):
        raise InputError(
            f"the controller listens on {host}, so give --controller the address that the switch can reach"
        )
    if not re.fullmatch(r"[A-Za-z0-9.-]+|[0-9A-Fa-f]*:[0-9A-Fa-f.]*:[0-9A-Fa-f:.]*", host):
        raise InputError(f"--controller is {host!r}; give an address alone: the port comes from the configuration")
    host = f"[{host}]" if ":" in host else host
    return f"{'ssl' if options.ctl_cert else 'tcp'}:{host}:{options.openflow_port}"


def _apply(script: str) -> None:
    if os.geteuid():
        raise InputError("--apply needs root: use sudo, or leave it out and give the script to `sudo sh`")
    path = os.environ.get("PATH", os.defpath) + ":/usr/sbin:/sbin"
    done = subprocess.run(["sh", "-x"], input=script, capture_output=True, text=True, env={**os.environ, "PATH": path})
    if done.returncode:
        lines = [re.sub(r"^\++ ", "+ ", line) for line in done.stderr.splitlines()]
        last = max(i for i, line in enumerate(lines) if line.startswith("+ ") and not line.startswith("+ exit"))
        said = " ".join(line.strip() for line in lines[last + 1 :] if not line.startswith("+ "))
        where = "" if lines[last].startswith("+ echo") else f" (in `{lines[last][2:]}`)"
        raise InputError(f"{said}{where}. The earlier steps are done, and it is safe to run them again")
