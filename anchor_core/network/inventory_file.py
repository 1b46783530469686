"""The inventory as a YAML or JSON file, format version 1."""

from __future__ import annotations

import contextlib
import json
import math
import os
import re
from collections.abc import Callable, Hashable, Iterable
from dataclasses import asdict
from ipaddress import IPv4Address, ip_address, ip_network
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from anchor_core.errors import InputError
from anchor_core.network.inventory import CORE, PFCP_PORT, Endpoint, Host, Inventory, Link, Plug, Upf
from anchor_core.network.teid_tag import TAG_PREFIX

if TYPE_CHECKING:
    from anchor_core.topology import Topology

VERSION = 1
_MAX_PORT = 0xFFFFFF00
_KINDS: dict[type, str] = {str: "a single value", list: "a list", dict: "a mapping"}
T = TypeVar("T")


def read_inventory(path: str | os.PathLike[str], topology: Topology | None = None) -> Inventory:
    """With `topology`, names are checked against its stations, and links take their latency from it."""
    data = Path(path).read_bytes()
    with contextlib.suppress(InputError, ValueError, RecursionError):  # JSON is far faster, but knows no lines.
        return _checked(json.loads(data, parse_int=str, parse_float=str, object_pairs_hook=_json_mapping), topology)
    try:
        return _checked(_load_yaml(data), topology)
    except InputError as error:
        raise InputError(f"{path}{', ' if str(error).startswith('line ') else ': '}{error}") from None


def inventory_document(inventory: Inventory) -> dict[str, Any]:
    def host(item: Host, key: str) -> dict[str, Any]:
        return {key: item.name, **asdict(item.plug), "address": item.address}

    def upf(item: Upf) -> dict[str, Any]:
        address = f"[{item.pfcp[0]}]" if ":" in item.pfcp[0] else item.pfcp[0]
        n6 = {} if item.n6 == item.n3 else {"n6": asdict(item.n6)}
        return {**asdict(item.n3), "pfcp": f"{address}:{item.pfcp[1]}", **n6}

    document = {
        "version": VERSION,
        "n3_address": inventory.n3_address,
        "n6_address": inventory.n6_address,
        "ue_pools": list(inventory.ue_pools),
        "switches": {name: f"{dpid:#x}" for name, dpid in inventory.switches.items()},
        "links": [asdict(link) for link in inventory.links],
        "gnbs": [host(gnb, "cell") for gnb in inventory.gnbs],
        "upfs": [{"site": item.site, **upf(item)} for item in inventory.upfs],
        "core": upf(inventory.core),
        "gateway": inventory.gateway and host(inventory.gateway, "name"),
        "hosts": [host(item, "name") for item in inventory.hosts],
    }
    return {key: value for key, value in document.items() if value is not None}


class _Text(str):
    """A YAML scalar that knows its line."""

    line: int


def _at(*places: Any) -> str:
    """The start of an error message, from the first of `places` that knows its line."""
    return next((f"line {place.line}: " for place in places if isinstance(place, _Text)), "")


def _load_yaml(data: bytes) -> Any:
    """Every scalar stays text: YAML would read the station `007` as 7, and a MAC as a number in base 60."""
    import yaml

    class Loader(yaml.BaseLoader):
        def construct_scalar(self, node: Any) -> Any:
            text = _Text("" if node.style is None and node.value in ("~", "null") else node.value)
            text.line = node.start_mark.line + 1
            return text

        def construct_mapping(self, node: Any, deep: bool = False) -> Any:
            fields = {}
            for key, value in self.construct_pairs(node, deep):
                if key in fields:
                    raise InputError(f"{_at(key)}the key {key} is given twice: each must be unique")
                fields[key] = value
            return fields

    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    text = re.sub(r"(?<![^\s:,-])\xa0", " ", text)  # Web pages indent and separate with no-break spaces.
    try:
        return yaml.load(text.replace("\t", " ") if text.lstrip().startswith("{") else text, Loader)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise InputError(f"{line}not valid YAML or JSON: {error.problem}") from None
    except (yaml.YAMLError, RecursionError, TypeError) as error:
        raise InputError("not valid YAML or JSON: " + " ".join(str(error).split())) from None


def _json_mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    _unique("the key", (key for key, _ in pairs))
    return dict(pairs)


def _checked(document: Any, topology: Topology | None) -> Inventory:
    inventory = _inventory(_Entry(document, "the inventory"), topology)
    _check(inventory)
    return inventory


class _Entry:
    """A mapping that knows where it stands, for the error messages."""

    def __init__(self, fields: Any, place: str) -> None:
        if not isinstance(fields, dict):
            raise InputError(f"{_at(fields)}{place} must be a mapping of keys to values")
        self._fields, self._place, self._keys = dict(fields), place, list(fields)

    def has(self, key: str) -> bool:
        if self._fields.get(key) in (None, ""):
            self._fields.pop(key, None)
        return key in self._fields

    def take(self, key: str, read: Callable[[Any], T], kind: type = str) -> T:
        if not self.has(key):
            raise InputError(f"{_at(*self._keys)}{self._place} needs `{key}`")
        value = self._fields.pop(key)
        try:
            if not isinstance(value, kind):
                raise ValueError(f"{_KINDS[kind]} is needed")
            return read(value.strip() if isinstance(value, str) else value)
        except InputError:
            raise
        except ValueError as error:
            at = _at(value, *(written for written in self._keys if written == key))
            raise InputError(f"{at}{self._place}: `{key}` is {str(value)[:60]!r}: {error}") from None

    def part(self, key: str, read: Callable[[_Entry], T]) -> T:
        return self.take(key, lambda fields: _Entry(fields, f"`{key}`").whole(read), dict)

    def each(self, key: str, read: Callable[[_Entry], T]) -> tuple[T, ...]:
        items = self.take(key, list, list) if self.has(key) else []
        return tuple(_Entry(item, f"entry {i} of `{key}`").whole(read) for i, item in enumerate(items, 1))

    def whole(self, read: Callable[[_Entry], T]) -> T:
        value = read(self)
        if self._fields:
            key = next(iter(self._fields))
            raise InputError(f"{_at(key)}{self._place} has the unknown key `{key}`: check its spelling")
        return value


def _inventory(top: _Entry, topology: Topology | None) -> Inventory:
    version = top.take("version", str)
    if version != str(VERSION):
        raise InputError(f"this release reads inventory version {VERSION}, not {version}: upgrade ryu-anchor")
    listed = top.take("switches", dict, dict)
    dpids = _Entry(listed, "`switches`")
    switches = {name.strip(): dpids.take(name, _dpid) for name in listed}
    latencies = {frozenset((topology.ids[a], topology.ids[b])): ms for a, b, ms in topology.links} if topology else {}

    def switch(name: str) -> str:
        if name not in switches:
            raise ValueError("list it under `switches`")
        return name

    def station(name: str) -> str:
        if topology and name not in topology.index:
            raise ValueError("it is not a station of the topology: cells and sites take the topology's ids")
        return name

    def plug(entry: _Entry) -> Plug:
        return Plug(entry.take("switch", switch), entry.take("port", _port), entry.take("mac", _mac))

    def link(entry: _Entry) -> Link:
        a, b = entry.take("a", switch), entry.take("b", switch)
        if a == b:
            raise InputError(f"a link joins the switch {a} to itself: name the other end")
        latency = entry.take("latency", _latency) if entry.has("latency") else latencies.get(frozenset((a, b)), 1.0)
        return Link(a, entry.take("a_port", _port), b, entry.take("b_port", _port), latency)

    def host(entry: _Entry, key: str = "name", default: str = "") -> Host:
        name = default if default and not entry.has(key) else entry.take(key, station if key == "cell" else str)
        return Host(name, plug(entry), entry.take("address", _ipv4))

    def upf(entry: _Entry, site: str) -> Upf:
        n3 = plug(entry)
        return Upf(site, n3, entry.part("n6", plug) if entry.has("n6") else n3, entry.take("pfcp", _endpoint))

    return top.whole(
        lambda _: Inventory(
            n3_address=top.take("n3_address", _ipv4),
            n6_address=top.take("n6_address", _ipv4) if top.has("n6_address") else None,
            ue_pools=top.take("ue_pools", _pools, list) if top.has("ue_pools") else (),
            switches=switches,
            links=top.each("links", link),
            gnbs=top.each("gnbs", lambda entry: host(entry, "cell")),
            upfs=top.each("upfs", lambda entry: upf(entry, entry.take("site", station))),
            core=top.part("core", lambda entry: upf(entry, CORE)),
            gateway=top.part("gateway", lambda entry: host(entry, default="gateway")) if top.has("gateway") else None,
            hosts=top.each("hosts", host),
        )
    )


def _dpid(text: str) -> int:
    """Sixteen digits, with or without colons, are hexadecimal, as Open vSwitch prints them."""
    digits = text.replace(":", "")
    hexadecimal = len(digits) == 16 or digits.lower().startswith("0x")
    if not re.fullmatch(r"(0[xX])?[0-9a-fA-F]{1,16}" if hexadecimal else r"[1-9][0-9]{0,14}", digits):
        raise ValueError("write a datapath id as 0x1a2b, or as all 16 hexadecimal digits")
    return int(digits, 16 if hexadecimal else 10)


def _port(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) <= _MAX_PORT:
        raise ValueError("an OpenFlow port number is needed, as `ovs-ofctl show` lists them")
    return int(text)


def _mac(text: str) -> str:
    if not re.fullmatch(r"[0-9a-fA-F]{2}([:-][0-9a-fA-F]{2}){5}", text):
        raise ValueError("write a MAC address as 52:54:00:12:34:56")
    mac = bytes.fromhex(re.sub("[:-]", "", text))
    if mac[0] & 1 or mac.startswith(TAG_PREFIX):
        raise ValueError("a host's MAC must be unicast, and not start with 06:00, which marks a TEID")
    return mac.hex(":")


def _ipv4(text: str) -> str:
    return str(IPv4Address(text))


def _latency(text: str) -> float:
    if not 0 <= float(text) < math.inf:
        raise ValueError("a latency is a finite number, at least 0")
    return float(text)


def _pools(items: list[Any]) -> tuple[str, ...]:
    pools = [ip_network(str(item)) for item in items]
    if any(pool.prefixlen == 0 for pool in pools):
        raise ValueError("a pool cannot be the whole address space")
    return tuple(map(str, pools))


def _endpoint(text: str) -> Endpoint:
    parts = re.fullmatch(r"\[(.*)\]:(\d+)", text) or re.fullmatch(r"([^:]*):(\d+)", text)
    address, port = (parts[1], int(parts[2])) if parts else (text, PFCP_PORT)
    if not 0 < port < 65536:
        raise ValueError("a UDP port is 1 to 65535")
    if ip_address(address).is_unspecified:
        raise ValueError("give the address at which the controller reaches this UPF")
    return str(ip_address(address)), port


def _unique(what: str, items: Iterable[Hashable]) -> None:
    seen = set()
    for item in items:
        if item in seen:
            raise InputError(f"{what} {item} is given twice: each must be unique")
        seen.add(item)


def _check(inventory: Inventory) -> None:
    plugs = set(inventory.plugs())
    if not inventory.gnbs:
        raise InputError("there is no gNB: list them under `gnbs`")
    _unique("the datapath id", (f"{dpid:#x}" for dpid in inventory.switches.values()))
    _unique("the MAC address", (plug.mac for plug in plugs))
    anycast = {inventory.n3_address, inventory.n6_address}
    _unique("the address", [*anycast, *(host.address for host in inventory.named_hosts())])
    _unique("the PFCP endpoint", ("{}:{}".format(*upf.pfcp) for upf in (inventory.core, *inventory.upfs)))
    _unique("the cell", (gnb.name for gnb in inventory.gnbs))
    _unique("the site", (upf.site for upf in (inventory.core, *inventory.upfs)))
    ends = [end for link in inventory.links for end in ((link.a, link.a_port), (link.b, link.b_port))]
    _unique("the port", (f"{n} of switch {name}" for name, n in [*ends, *{(p.switch, p.port) for p in plugs}]))
    reached = {inventory.core.n3.switch}
    while more := {
        end for link in inventory.links if (link.a in reached) != (link.b in reached) for end in (link.a, link.b)
    }:
        reached |= more
    for name in inventory.switches:
        if name not in reached:
            raise InputError(f"no path of `links` joins the switch {name} to the core's: add the missing link")
