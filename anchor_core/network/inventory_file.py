"""The inventory as a YAML or JSON file, format version 1."""
# ruff: noqa: UP007, UP045 - msgspec evaluates annotations, and Python 3.9 has no `int | None`.

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Container
from dataclasses import asdict
from ipaddress import IPv4Address, ip_address, ip_network
from typing import TYPE_CHECKING, Any, Optional, TypeVar, Union

import msgspec

from anchor_core.errors import InputError
from anchor_core.network import inventory_values as scalars
from anchor_core.network.inventory import (
    CORE_NAME,
    Host,
    Inventory,
    Link,
    Plug,
    Probe,
    Upf,
    Vxlan,
)
from anchor_core.network.inventory_checks import check_inventory, require_unique
from anchor_core.pfcp.data_network import read_dnn
from anchor_core.pfcp.profiles import PROFILES
from anchor_core.pfcp.values import address_text
from anchor_core.text.decoding import decode
from anchor_core.text.shapes import Mismatch, mismatch
from anchor_core.text.small_files import read_small

if TYPE_CHECKING:
    from anchor_core.topology import Topology

VERSION = 1
_MOST_MIB, _MOST_YAML_MIB = 16, 2  # PyYAML takes a hundred times a file's size in memory, and seconds for each MiB.
_MOST_VALUES = 2_000_000
_KINDS = {"array": "a list", "object": "a mapping of keys to values"}
T = TypeVar("T")


# The file's shape. Every scalar is text here, and `_inventory` parses it.
class _Plug(msgspec.Struct, forbid_unknown_fields=True):
    switch: str
    port: str
    mac: str


class _Addressed(_Plug):
    address: str


class _Gnb(_Addressed):
    cell: str


class _Host(_Addressed):
    name: str


class _Gateway(_Addressed):
    name: str = "gateway"


class _CoreUpf(_Plug):
    pfcp: str
    n6: Optional[_Plug] = None
    profile: str = ""
    server: str = ""


class _EdgeUpf(_CoreUpf, kw_only=True):
    site: str
    dnns: list[str] = []


class _Vxlan(msgspec.Struct, forbid_unknown_fields=True):
    a: str
    b: str
    vni: str = "1"


class _Link(msgspec.Struct, forbid_unknown_fields=True):
    a: str
    a_port: str
    b: str
    b_port: str
    latency: str = ""
    vxlan: Optional[_Vxlan] = None


class _Probe(msgspec.Struct, forbid_unknown_fields=True):
    address: str
    ues: tuple[str, ...]
    teid: str = str(Probe.teid)


class _Switch(msgspec.Struct, forbid_unknown_fields=True):
    dpid: str
    address: str = ""
    certificate: str = ""


class _InventoryFile(msgspec.Struct, forbid_unknown_fields=True):
    version: str
    n3_address: str
    switches: dict[str, Union[str, _Switch]]
    core: _CoreUpf
    n6_address: str = ""
    ue_pools: tuple[str, ...] = ()
    outside_pools: str = "refuse"
    links: tuple[_Link, ...] = ()
    gnbs: tuple[_Gnb, ...] = ()
    upfs: tuple[_EdgeUpf, ...] = ()
    gateway: Optional[_Gateway] = None
    gateways: tuple[_Host, ...] = ()
    ue_mtu: str = str(Inventory.ue_mtu)
    hosts: tuple[_Host, ...] = ()
    probe: Optional[_Probe] = None


def read_inventory(path: str | os.PathLike[str], topology: Topology | None = None) -> Inventory:
    """With `topology`, names are checked against its stations, and links take their latency from it."""
    data = read_small(path, "an inventory", _MOST_MIB)
    fits_yaml = len(data) <= _MOST_YAML_MIB << 20
    try:
        if sum(map(data.count, (b",", b"[", b"{"))) > _MOST_VALUES:
            raise InputError(f"it has more than {_MOST_VALUES:,} values: check that it is the right file")
        try:
            document = json.loads(data, parse_int=str, parse_float=str, object_pairs_hook=_json_mapping)
            return _checked(document, topology)
        except (ValueError, RecursionError) as error:
            # JSON is far faster, but knows no lines. So YAML reads a faulty file again, if it is small enough.
            if isinstance(error, InputError) and not fits_yaml:
                raise
        if not fits_yaml:
            raise InputError(f"an inventory above {_MOST_YAML_MIB} MiB must be valid JSON")
        return _checked(_load_yaml(data), topology)
    except InputError as error:
        raise InputError(f"{path}{', ' if str(error).startswith('line ') else ': '}{error}") from None


def inventory_document(inventory: Inventory) -> dict[str, Any]:
    def host(item: Host, key: str) -> dict[str, Any]:
        return {key: item.name, **asdict(item.plug), "address": item.address}

    def upf(item: Upf) -> dict[str, Any]:
        address = f"[{item.pfcp[0]}]" if ":" in item.pfcp[0] else item.pfcp[0]
        n6 = {} if item.n6 == item.n3 else {"n6": asdict(item.n6)}
        more = _without_none({"profile": item.profile, "server": item.server, "dnns": list(item.dnns) or None})
        return {**asdict(item.n3), "pfcp": f"{address}:{item.pfcp[1]}", **n6, **more}

    def switch(name: str, dpid: int) -> Any:
        marks = {
            "address": inventory.switch_addresses.get(name),
            "certificate": inventory.switch_certificates.get(name),
        }
        return {"dpid": f"{dpid:#x}", **_without_none(marks)} if any(marks.values()) else f"{dpid:#x}"

    gateways = [host(item, "name") for item in inventory.gateways]
    document = {
        "version": VERSION,
        "n3_address": inventory.n3_address,
        "n6_address": inventory.n6_address,
        "ue_pools": list(inventory.ue_pools),
        "switches": {name: switch(name, dpid) for name, dpid in inventory.switches.items()},
        "links": [_without_none(asdict(link)) for link in inventory.links],
        "gnbs": [host(gnb, "cell") for gnb in inventory.gnbs],
        "upfs": [{"site": item.site, **upf(item)} for item in inventory.upfs],
        "core": upf(inventory.core),
        "gateway": gateways[0] if len(gateways) == 1 else None,
        "gateways": gateways if len(gateways) > 1 else None,
        "ue_mtu": None if inventory.ue_mtu == Inventory.ue_mtu else inventory.ue_mtu,
        "hosts": [host(item, "name") for item in inventory.hosts],
        "probe": inventory.probe and {**asdict(inventory.probe), "ues": list(inventory.probe.ues)},
    }
    return _without_none(document)


def _without_none(mapping: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in mapping.items() if value is not None}


class _Text(str):
    """A YAML scalar that knows its line."""

    line: int


class _Mapping(dict):
    """A YAML mapping. msgspec takes only plain text for keys, so those that know their lines are kept beside it."""

    written: dict[str, _Text]


def _written(mapping: Any, key: Any = None) -> list[_Text]:
    """`key`, or else every key, as written in a YAML mapping. Nothing for anything else."""
    return [text for name, text in getattr(mapping, "written", {}).items() if key in (None, name)]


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
            mapping = _Mapping(_given({str(key): value for key, value in fields.items()}))
            mapping.written = {key: key for key in fields}
            return mapping

    text = re.sub(r"(?<![^\s:,-])\xa0", " ", decode(data))  # Web pages indent and separate with no-break spaces.
    try:
        return yaml.load(text.replace("\t", " ") if text.lstrip().startswith("{") else text, Loader)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise InputError(f"{line}not valid YAML or JSON: {error.problem}") from None
    except (yaml.YAMLError, RecursionError, TypeError) as error:
        raise InputError("not valid YAML or JSON: " + " ".join(str(error).split())) from None


def _json_mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    require_unique("the key", (key for key, _ in pairs))
    return _given(dict(pairs))


def _given(fields: dict[str, Any]) -> dict[str, Any]:
    """A key without a value counts as left out."""
    return {key: value for key, value in fields.items() if value not in (None, "")}


def _checked(document: Any, topology: Topology | None) -> Inventory:
    version = document.get("version", VERSION) if isinstance(document, dict) else VERSION
    if not isinstance(version, (list, dict)) and str(version).strip() != str(VERSION):
        raise InputError(f"this release reads inventory version {VERSION}, not {version}: upgrade ryu-anchor")
    try:
        written = msgspec.convert(document, _InventoryFile)
    except msgspec.ValidationError as error:
        raise InputError(_explained(mismatch(error), document)) from None
    inventory = _inventory(written, topology)
    check_inventory(inventory)
    return inventory


def _explained(wrong: Mismatch, document: Any) -> str:
    place, found, line = "the inventory", document, ""
    for step in wrong.path[:1] if wrong.path[:1] == ["switches"] else wrong.path:  # msgspec names no mapping's key.
        place = f"entry {step + 1} of {place}" if isinstance(step, int) else f"`{step}`"
        line = _at(*_written(found, step)) or line
        found = found[step]
    if place == "`switches`":
        return f"{line}`switches` must be a mapping of names to datapath ids, or to {{dpid, address, certificate}}"
    if wrong.unknown:
        line = _at(*_written(found, wrong.unknown))
        return f"{line}{place} has the unknown key `{wrong.unknown}`: check its spelling"
    if wrong.missing:
        return f"{_at(*_written(found))}{place} needs `{wrong.missing}`"
    kind = _KINDS.get(str(wrong.expected).split()[0], "a single value")
    return f"{_at(found) or line}{place} must be {kind}"


def _read(key: str, text: str, parse: Callable[[str], T]) -> T:
    try:
        return parse(text.strip())
    except ValueError as error:
        raise InputError(f"{_at(text)}`{key}` is {text[:60]!r}: {error}") from None


def _among(names: Container[str] | None, cure: str) -> Callable[[str], str]:
    def parse(name: str) -> str:
        if not name:
            raise ValueError("it is empty: write the name here")
        if names is not None and name not in names:
            raise ValueError(cure)
        return name

    return parse


def _inventory(file: _InventoryFile, topology: Topology | None) -> Inventory:
    listed = {name.strip(): _Switch(one) if isinstance(one, str) else one for name, one in file.switches.items()}
    switches = {name: _read(name, one.dpid, scalars.dpid) for name, one in listed.items()}
    latencies = {frozenset((topology.ids[a], topology.ids[b])): ms for a, b, ms in topology.links} if topology else {}
    switch = _among(switches, "list it under `switches`")
    station = _among(
        topology.index if topology else None,
        "it is not a station of the topology: cells and sites take the topology's ids",
    )
    known_answer = _among(("refuse", "warn"), "write refuse or warn")
    known_profile = _among(PROFILES, f"use one of {', '.join(PROFILES)}")

    def plug(entry: _Plug) -> Plug:
        return Plug(
            _read("switch", entry.switch, switch),
            _read("port", entry.port, scalars.port),
            _read("mac", entry.mac, scalars.mac),
        )

    def link(entry: _Link) -> Link:
        a, b = _read("a", entry.a, switch), _read("b", entry.b, switch)
        if a == b:
            raise InputError(f"a link joins the switch {a} to itself: name the other end")
        latency = (
            _read("latency", entry.latency, scalars.latency) if entry.latency else latencies.get(frozenset((a, b)), 1.0)
        )
        ports = _read("a_port", entry.a_port, scalars.port), _read("b_port", entry.b_port, scalars.port)
        return Link(a, ports[0], b, ports[1], latency, vxlan(entry.vxlan) if entry.vxlan else None)

    def vxlan(entry: _Vxlan) -> Vxlan:
        return Vxlan(
            _read("a", entry.a, scalars.ipv4), _read("b", entry.b, scalars.ipv4), _read("vni", entry.vni, scalars.vni)
        )

    def host(entry: _Addressed, name: str) -> Host:
        return Host(name.strip(), plug(entry), _read("address", entry.address, scalars.ipv4))

    def upf(entry: _CoreUpf, site: str) -> Upf:
        profile = _read("profile", entry.profile, known_profile) if entry.profile else None
        server = _read("server", entry.server, unpooled) if entry.server else None
        pfcp = _read("pfcp", entry.pfcp, scalars.endpoint)
        dnns = tuple(_read("dnns", dnn, read_dnn) for dnn in entry.dnns) if isinstance(entry, _EdgeUpf) else ()
        return Upf(site, plug(entry), plug(entry.n6 or entry), pfcp, profile, server, dnns)

    def unpooled(text: str) -> str:
        if not gateways or any(IPv4Address(text) in ip_network(pool) for pool in pools):
            raise ValueError("a server's address needs a `gateway`, and must lie outside `ue_pools`")
        return scalars.ipv4(text)

    def pooled(text: str) -> str:
        if not any(ip_address(text) in ip_network(pool) for pool in pools):
            raise ValueError("a probe's UE address must lie in one of `ue_pools`")
        return str(ip_address(text))

    def probe(entry: _Probe) -> Probe:
        if not gateways or not 0 < len(entry.ues) <= scalars.MOST_PROBE_UES:
            needs = f"a `gateway`, and 1 to {scalars.MOST_PROBE_UES} addresses under `ues`"
            raise InputError(f"{_at(entry.address)}`probe` needs {needs}")
        ues = tuple(_read("ues", ue, pooled) for ue in entry.ues)
        require_unique("the probe's UE address or /64", (address_text(ip_address(ue).packed[:8]) for ue in ues))
        return Probe(_read("address", entry.address, scalars.ipv4), ues, _read("teid", entry.teid, scalars.teid))

    pools = tuple(_read("ue_pools", pool, scalars.pool) for pool in file.ue_pools)
    if file.gateway and file.gateways:
        raise InputError(f"{_at(file.gateway.address)}there are `gateways` too: list this one first among them")
    gateways = [host(entry, entry.name) for entry in file.gateways]
    gateways += [host(file.gateway, file.gateway.name)] if file.gateway else []
    return Inventory(
        n3_address=_read("n3_address", file.n3_address, scalars.ipv4),
        n6_address=_read("n6_address", file.n6_address, scalars.ipv4) if file.n6_address else None,
        ue_pools=pools,
        switches=switches,
        switch_addresses={
            name: _read("address", one.address, scalars.ip) for name, one in listed.items() if one.address
        },
        switch_certificates={name: one.certificate.strip() for name, one in listed.items() if one.certificate},
        links=tuple(map(link, file.links)),
        gnbs=tuple(host(entry, _read("cell", entry.cell, station)) for entry in file.gnbs),
        upfs=tuple(upf(entry, _read("site", entry.site, station)) for entry in file.upfs),
        core=upf(file.core, CORE_NAME),
        gateway=next(iter(gateways), None),
        other_gateways=tuple(gateways[1:]),
        ue_mtu=_read("ue_mtu", file.ue_mtu, scalars.mtu),
        hosts=tuple(host(entry, entry.name) for entry in file.hosts),
        probe=probe(file.probe) if file.probe else None,
        refuses_outside_pools=_read("outside_pools", file.outside_pools, known_answer) == "refuse",
    )
