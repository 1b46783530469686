from __future__ import annotations

import argparse
import os
import re
import subprocess
from collections.abc import Iterable, Mapping
from typing import TypeVar

from anchor_core.errors import InputError
from anchor_core.network.inventory import Inventory
from anchor_core.network.inventory_file import read_inventory
from anchorctl.options.controller import add_config_options, given_flags
from anchorctl.site import edge_scripts
from anchorctl.terminal.output import show
from ryu_apps.configuration.config import Config, read_config, read_network

EXAMPLE = "anchorctl edge switch west --config-file anchor.conf --controller 172.22.0.1 --port 7=eth1 --port 48=eth2"
T = TypeVar("T")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("role", choices=("switch", "gnb", "site", "gateway"), help="what the machine is")
    parser.add_argument("name", nargs="?", metavar="NAME", help="the switch, cell, gateway or site (or `core`)")
    parser.add_argument("--apply", action="store_true", help="run the script here, as root, instead of printing it")
    parser.add_argument("--mtu", type=int, default=1600, help="of each device (1600)")
    parser.add_argument("--userspace", action="store_true", help="Open vSwitch runs without its kernel module")
    add_config_options(parser)
    switch = parser.add_argument_group("a switch")
    switch.add_argument("--bridge", default="br-anchor", metavar="NAME", help="its bridge (br-anchor)")
    switch.add_argument("--controller", metavar="HOST,…", help="where it reaches each controller (ofp_listen_host)")
    switch.add_argument("--port", action="append", default=[], metavar="N=DEVICE", help="add DEVICE as port N")
    switch.add_argument(
        "--tag-at", choices=("switch", "gnb"), default="switch", help="who copies the TEID into the MAC (switch)"
    )
    host = parser.add_argument_group("a gNB, a site or the gateway")
    host.add_argument("--device", metavar="NAME", help="its interface towards the switch")
    host.add_argument("--n6-device", metavar="NAME", help="a site's second, if the inventory gives it an `n6`")
    host.add_argument("--tun", default="ogstun", metavar="NAME", help="the UPF's TUN device (ogstun)")


def run(args: argparse.Namespace) -> None:
    config = read_config(args.config_file, given_flags(args))
    inventory = read_inventory(config.app.inventory) if config.app.inventory else read_network(config)[1]
    if not 1280 <= args.mtu < 65536:
        raise InputError(f"--mtu is {args.mtu}; give 1280 to 65535")
    lines = _switch(args, config, inventory) if args.role == "switch" else _host(args, inventory)
    script = "\n".join(["#!/bin/sh", "set -eu", *lines])
    if args.apply:
        _apply(script)
    done = "Applied. Only Open vSwitch's part outlasts a reboot, so run this at each boot."
    show(args, {"script": script + "\n", "applied": args.apply}, done if args.apply else script)


def _switch(args: argparse.Namespace, config: Config, inventory: Inventory) -> Iterable[str]:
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
    return edge_scripts.switch(
        inventory,
        args.name,
        _device("--bridge", args.bridge),
        [_target(host.strip(), config) for host in (args.controller or "").split(",")],
        devices,
        mtu=args.mtu,
        userspace=args.userspace,
        tag_here=args.tag_at == "switch",
    )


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
    return (
        f"ssl:{host}:{options.ofp_ssl_listen_port}" if options.ctl_cert else f"tcp:{host}:{options.ofp_tcp_listen_port}"
    )


def _apply(script: str) -> None:
    if os.geteuid():
        raise InputError("--apply needs root: use sudo, or leave it out and give the script to `sudo sh`")
    path = os.environ.get("PATH", os.defpath) + ":/usr/sbin:/sbin"
    done = subprocess.run(["sh", "-x"], input=script, capture_output=True, text=True, env={**os.environ, "PATH": path})
    if done.returncode:
        lines = done.stderr.splitlines()
        last = max(i for i, line in enumerate(lines) if line.startswith("+ ") and not line.startswith("+ exit"))
        said = " ".join(line.strip() for line in lines[last + 1 :] if not line.startswith("+ "))
        where = "" if lines[last].startswith("+ echo") else f" (in `{lines[last][2:]}`)"
        raise InputError(f"{said}{where}. The earlier steps are done, and it is safe to run them again")
