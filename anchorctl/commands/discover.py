from __future__ import annotations

import argparse
import contextlib
import os
import sys
from collections.abc import Callable
from ipaddress import IPv4Interface, IPv4Network
from pathlib import Path
from typing import Any

import yaml

from anchor_core.errors import InputError
from anchor_core.network import inventory_values
from anchor_core.network.cable_probes import End
from anchor_core.network.changes import differences, parts_of
from anchor_core.network.inventory import Inventory
from anchor_core.network.inventory_checks import check_inventory, require_unique
from anchor_core.network.inventory_file import inventory_document
from anchor_core.network.proposal import Findings, Hints, Proposal
from anchor_core.text.printable import printable
from anchorctl.options.controller import add_config_options, add_listener_options, given_flags
from anchorctl.site.survey import Survey
from anchorctl.site.switchboard import Switchboard
from anchorctl.terminal.output import show, table
from ryu_apps.configuration.config import Config, read_config, read_network
from ryu_apps.process import patches
from ryu_apps.process.listeners import listen, openflow_tls

EXAMPLE = (
    "anchorctl discover --ofp-listen-host 172.22.0.1 --n3 192.168.70.100/24 --pool 10.45.0.0/16 \\\n"
    "    --gateway 192.168.70.1 --core-upf 172.22.0.20 --upf 172.22.0.21,172.22.0.22 --out inventory.yaml"
)
_SHORTEST_PREFIX = 20
_QUIET_SECONDS = 1.5  # With no new caller for this long, a crowd of switches is through.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="FILE", help="write the proposed inventory to this new file")
    parser.add_argument(
        "--wait", type=float, default=10, metavar="S", help="for the switches, which call every 8 s (10)"
    )
    add = parser.add_argument_group("what the cables cannot tell, unless an inventory does").add_argument
    add("--n3", type=_parsed(_n3), metavar="ADDRESS/PREFIX", help="the UPFs' shared address, in the subnet to search")
    add("--core-upf", type=_parsed(inventory_values.ipv4), metavar="ADDRESS", help="the core UPF's N4 address")
    pools = _each(inventory_values.pool)
    add("--pool", type=pools, action="extend", default=[], metavar="CIDR,…", help="UEs' addresses")
    for flag, text in (
        ("--upf", "the edge UPFs' N4 addresses"),
        ("--gateway", "the gateways to the data network"),
        ("--host", "hosts that are no gNBs, such as the SMF's GTP-U"),
        ("--gnb", "names for gNBs. Any other host that answers is taken for one too, and named after its switch"),
    ):
        add(flag, type=_each(_named), action="extend", default=[], metavar="[NAME=]ADDRESS,…", help=text)
    add_config_options(parser)
    add_listener_options(parser)


def run(args: argparse.Namespace) -> int:
    """0 if all was found and agrees with the inventory, if there is one. Otherwise 1."""
    config = read_config(args.config_file, given_flags(args))
    is_first = not config.app.inventory or (
        args.out and os.path.abspath(args.out) == os.path.abspath(config.app.inventory)
    )
    _check_options(args, bool(is_first))
    old = None if is_first else read_network(config)[1]
    hints = Hints(
        str(args.n3.ip) if args.n3 else "",
        tuple(args.pool),
        args.core_upf or "",
        *map(dict, (args.upf, args.gateway, args.host, args.gnb)),
    )
    found, failures = _survey(config, args.wait, _expected(old), _searches(hints, old, args.n3))
    proposal = Proposal(found, hints, old)
    new, doubts = proposal.inventory, [*failures, *proposal.doubts]
    try:
        check_inventory(new)
    except InputError as error:
        doubts.append(f"the proposal cannot be used as it is: {error}")
    changes = differences(parts_of(old), parts_of(new)) if old else []
    document = {**inventory_document(new), **({} if new.refuses_outside_pools else {"outside_pools": "warn"})}
    text = yaml.safe_dump(document, sort_keys=False, default_flow_style=None, width=200)
    if args.out:
        Path(args.out).write_text(text)
    counts = f"{len(found.switches)} switches, {len(found.links)} links and {len(found.answers)} hosts"
    for line in (f"Found {counts}.", *(f"warning: {printable(doubt)}" for doubt in doubts)):
        print(line, file=sys.stderr)
    lines = [table(changes) if changes else "The network is as the inventory says."] if old else []
    lines += [f"Wrote {args.out}. Review it: the controller trusts every host in it."] if args.out else []
    report = {"inventory": document, "changes": [change._asdict() for change in changes], "doubts": doubts}
    show(args, report, "\n".join(lines) or text.rstrip())
    return int(bool(changes or doubts))


def _check_options(args: argparse.Namespace, is_first: bool) -> None:
    if not 0 < args.wait < 86_400:
        raise InputError(f"--wait is {args.wait:g}; give seconds, above 0 and up to a day")
    if args.out and os.path.lexists(args.out):
        raise InputError(f"{args.out} exists already: give --out a new file, and review it before it replaces the old")
    if args.out and not os.access(Path(args.out).absolute().parent, os.W_OK):
        raise InputError(f"cannot write {args.out}: name a file in a folder that exists")
    if is_first and not (args.n3 and args.core_upf and args.upf):
        raise InputError("with no --inventory to start from, give --n3, --core-upf and --upf")
    if args.core_upf and not is_first:
        raise InputError("the inventory names the core's UPF: leave out --core-upf")
    named = [address for address, _ in (*args.upf, *args.gateway, *args.host, *args.gnb)]
    require_unique("the address", filter(None, (args.core_upf, args.n3 and str(args.n3.ip), *named)))


def _survey(
    config: Config, wait: float, expected: dict[End, str], searches: list[list[str]]
) -> tuple[Findings, list[str]]:
    ryu, port, tls = config.ryu, config.ryu.openflow_port, openflow_tls(config.ryu)
    patches.allow_many_sockets()
    try:
        listener = listen(ryu.ofp_listen_host, port, "ofp_listen_host and its port")
    except InputError as error:
        raise InputError(f"{error}. If a controller runs, `anchorctl check` names the cables that are wrong") from None
    print(f"Waiting {wait:g} s for the switches at {ryu.ofp_listen_host}, port {port}.", file=sys.stderr)
    with contextlib.closing(Switchboard(listener, tls)) as board:
        board.serve(max(wait - _QUIET_SECONDS, 0))
        count = -1
        while count < (count := len(board.switches)):
            board.serve(min(wait, _QUIET_SECONDS))
        if not board.switches:
            why = "; ".join(board.failures) or "run `anchorctl edge switch` on each, and check --ofp-listen-host"
            raise InputError(f"no switch has called: {why}")
        board.stop_listening()
        return Survey(board).run(expected, searches), board.failures


def _expected(old: Inventory | None) -> dict[End, str]:
    if old is None:
        return {}
    plugged = [(plug, upf.pfcp[0]) for upf in (old.core, *old.upfs) for plug in (upf.n3, upf.n6)]
    plugged += [(host.plug, host.address) for host in old.named_hosts()]
    return {End(old.switches[plug.switch], plug.port): address for plug, address in plugged if ":" not in address}


def _searches(hints: Hints, old: Inventory | None, n3: IPv4Interface | None) -> list[list[str]]:
    """The addresses to ask for. The UPFs' come first, since a UPF may also hold the shared address."""
    upfs, named = [hints.core, *hints.upfs], [*hints.gateways, *hints.hosts, *hints.gnbs]
    shared = old.n3_address if old else hints.n3_address
    if old:
        upfs += [upf.pfcp[0] for upf in (old.core, *old.upfs) if ":" not in upf.pfcp[0]]
        named += [host.address for host in old.named_hosts()]
    subnets = [n3.network] if n3 else sorted({IPv4Network((address, 24), False) for address in (shared, *named)})
    known = {shared, *upfs, *named}
    others = [address for subnet in subnets for address in map(str, subnet.hosts()) if address not in known]
    return [list(filter(None, upfs)), named, others, [shared]]


def _n3(text: str) -> IPv4Interface:
    n3 = IPv4Interface(text if "/" in text else f"{text}/24")
    if n3.network.prefixlen < _SHORTEST_PREFIX:
        raise ValueError(f"each port is asked for each address, so give a prefix of {_SHORTEST_PREFIX} or more")
    return n3


def _named(text: str) -> tuple[str, str]:
    name, _, address = text.rpartition("=")
    return inventory_values.ipv4(address), name


def _each(parse: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    return lambda text: [_parsed(parse)(word) for word in text.split(",")]


def _parsed(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    def read(text: str) -> Any:
        try:
            return parse(text.strip())
        except ValueError as error:
            raise argparse.ArgumentTypeError(f"{text!r}: {error}") from None

    return read
