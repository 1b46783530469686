"""The configuration: an INI file in oslo's form, so that `ryu-manager --config-file` reads the same one."""

from __future__ import annotations

import dataclasses
import difflib
import hashlib
import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from ipaddress import ip_address
from pathlib import Path
from typing import Any, TypeVar, get_type_hints

from anchor_core.control.option_types import files_among, read_option
from anchor_core.control.options import ControlOptions
from anchor_core.errors import InputError
from anchor_core.files.topologies import read_topology
from anchor_core.network.inventory import CORE_NAME, Inventory
from anchor_core.network.inventory_file import read_inventory
from anchor_core.network.numbering import lab_inventory
from anchor_core.network.stations import topology_of
from anchor_core.placement.settings import PlanSettings
from anchor_core.text.understood import understood
from anchor_core.topology import Topology
from ryu_apps.configuration.ini import read_ini
from ryu_apps.configuration.options import AppOptions, RyuOptions

VERSION = 1
NO_STATE = "none"
T = TypeVar("T")


@dataclass(frozen=True)
class Config:
    ryu: RyuOptions
    app: AppOptions
    control: ControlOptions
    plan: PlanSettings
    files: tuple[str, ...] = ()
    flags: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def reread(self) -> Config:
        return read_config(self.files, self.flags)

    def reloaded(self, fresh: Config) -> Config:
        """This, with all of `fresh` that a reload applies to the network and the planner."""
        app = dataclasses.replace(self.app, **{key: getattr(fresh.app, key) for key in _NETWORK})
        control = dataclasses.replace(self.control, smf_peers=fresh.control.smf_peers)
        return dataclasses.replace(self, app=app, control=control, plan=fresh.plan)

    def needs_restart_for(self, fresh: Config) -> list[str]:
        """The options that differ in `fresh`, and that a reload does not apply. It never turns TLS on or off."""
        old, new = ({**vars(one.ryu), **vars(one.app), **vars(one.control)} for one in (self, fresh))
        reloaded = {*_NETWORK, "smf_peers", *_TOKEN_FILES, *(key for key in _CERTIFICATES if old[key] and new[key])}
        return [key for key in old if old[key] != new[key] and key not in reloaded]


_NETWORK = (
    *("topology", "core", "sites", "link_range", "latency_attribute", "latency_from", "topology_units"),
    *("inventory", "kubernetes_nodes", "notify_hosts"),
)
_TOKEN_FILES = ("token_file", "read_token_file", "af_token_file")
_CERTIFICATES = ("api_cert", "api_key", "ctl_cert", "ctl_privkey", "ca_certs")
_PATHS = {"model", *files_among(RyuOptions), *files_among(AppOptions)}


def read_config(files: Sequence[str], flags: Mapping[str, Any] | None = None) -> Config:
    """Later files win over earlier ones, and `flags` over all. A relative path in a file starts at that file."""
    given: dict[str, tuple[Any, str]] = {}
    set_in: dict[str, str] = {}  # The file that sets each option. For a flag, it is the file that the flag names.
    for path in files:
        options = _read_file(path)
        given.update(options)
        set_in.update(dict.fromkeys(options, path))
    set_in.update(flags or {})
    network_file = set_in.get("inventory") or set_in.get("topology")  # It says which network this is.
    given.update({key: (value, f"--{key.replace('_', '-')}") for key, value in (flags or {}).items()})
    if "etcd" in given and "state_dir" in given:  # A flag wins, as always. Two of a kind are a mistake.
        by_flag = given.keys() & (flags or {}).keys() & {"etcd", "state_dir"}
        if len(by_flag) != 1:
            raise InputError(f"{given['etcd'][1]}: etcd takes the place of state_dir: give only one of them")
        del given["state_dir" if "etcd" in by_flag else "etcd"]
    plan = PlanSettings(react=True)
    for key in sorted(_names(PlanSettings) & given.keys()):
        try:
            plan = plan.updated({key: given[key][0]})
        except InputError as error:
            raise InputError(f"{given[key][1]}: {error}") from None
    app, control = _build(AppOptions, given), _build(ControlOptions, given)
    if app.state_dir.lower() == NO_STATE:
        app = dataclasses.replace(app, state_dir="")
    elif network_file and not (app.state_dir or app.etcd):
        app = dataclasses.replace(app, state_dir=_default_state_dir(Path(network_file)))
    if "pfcp_address" not in given:
        control = dataclasses.replace(control, pfcp_address=app.pfcp_host)
    if ip_address(control.pfcp_address).is_unspecified:
        raise InputError(f"pfcp_host is {app.pfcp_host}, so set pfcp_address to the address by which peers reach us")
    if app.n4_interface and not app.etcd:
        raise InputError("n4_interface moves the N4 address between controllers, which needs `etcd`: set it too")
    if plan.predictor == "oracle":
        raise InputError("the oracle predictor needs the future, which only the simulator knows; choose another")
    return Config(_build(RyuOptions, given), app, control, plan, tuple(files), dict(flags or {}))


def read_network(config: Config) -> tuple[Topology, Inventory]:
    app = config.app
    if not (app.topology or app.inventory):
        raise InputError(
            "there is no topology and no inventory: give --topology FILE or --inventory FILE, "
            "or set one under [anchor] in --config-file"
        )
    if not app.topology:
        return inventory_network(app.inventory, app.core or None, app.sites or None)
    topology = read_topology(
        app.topology,
        core=app.core or None,
        sites=app.sites or None,
        link_range=app.link_range,
        latency_attribute=app.latency_attribute or None,
        latency_from=app.latency_from or None,
        units=app.topology_units or None,
    )
    logging.getLogger(__name__).info("%s", understood(app.topology, topology.reading))
    return equipped_network(topology, app.inventory)


def inventory_network(
    path: str, core: str | None = None, sites: Sequence[str] | None = None
) -> tuple[Topology, Inventory]:
    """For a network without a topology file. `sites` keeps anchors to some of the UPFs."""
    inventory = read_inventory(path)
    try:
        if lacking := set(sites or ()).difference(upf.site for upf in inventory.upfs):
            raise InputError(f"`sites` names {min(lacking)!r}, which is not under `upfs`")
        return topology_of(inventory).restricted(core=core, sites=sites), inventory
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def equipped_network(topology: Topology, inventory_path: str | None) -> tuple[Topology, Inventory]:
    """The inventory, or else the lab's numbering, and the topology with only the cells and sites that it equips."""
    if CORE_NAME in topology.index and topology.is_site[topology.index[CORE_NAME]]:
        others = [name for name, is_site in zip(topology.ids, topology.is_site) if is_site and name != CORE_NAME]
        topology = topology.restricted(sites=others)  # The API keeps that name for the core anchor.
    if not inventory_path:
        cells, sites = (mask.nonzero()[0].tolist() for mask in (topology.is_cell, topology.is_site))
        return topology, lab_inventory(topology.ids, topology.links, topology.core_index, cells=cells, sites=sites)
    inventory = read_inventory(inventory_path, topology)
    equipped = [upf.site for upf in inventory.upfs if topology.is_site[topology.index[upf.site]]]
    if not equipped:
        raise InputError(f"{inventory_path}: no site of the topology has a UPF: list them under `upfs`")
    topology = topology.with_core_on(inventory.core.n3.switch)
    if not topology.core_is_located:
        logging.getLogger(__name__).warning(
            "no station is named as the core's, so latencies to it are taken from %s; set `core`", topology.core
        )
    return topology.restricted(sites=equipped, cells=[gnb.name for gnb in inventory.gnbs]), inventory


def _default_state_dir(network_file: Path) -> str:
    """Each network gets a folder of its own, whatever the ports, and wherever the controller is started from."""
    base = os.environ.get("XDG_STATE_HOME", "")
    if not os.path.isabs(base):  # The XDG specification says to ignore a relative path.
        base = os.path.expanduser("~/.local/state")
    # The file itself is not resolved: in a Kubernetes ConfigMap it is a link whose target changes with every edit.
    path = network_file.parent.resolve() / network_file.name
    return os.path.join(base, "ryu-anchor", f"{path.stem[:40]}-{hashlib.sha256(bytes(path)).hexdigest()[:12]}")


def _names(kind: Any) -> set[str]:
    return {field.name for field in dataclasses.fields(kind)}


def _read_file(path: str) -> dict[str, tuple[Any, str]]:
    ours, ryus = _names(AppOptions) | _names(ControlOptions) | _names(PlanSettings), _names(RyuOptions)
    given = {}
    for section, key, text, line in read_ini(path):
        place = f"{path}, line {line}"
        swallowed = {more.partition("=")[0].strip() for more in text.splitlines()[1:] if "=" in more} & (ours | ryus)
        if swallowed and key != "kubernetes_nodes":
            raise InputError(f"{place}: `{min(swallowed)}` is indented, which makes it part of `{key}`: unindent it")
        if (section, key) == ("anchor", "version"):
            if text != str(VERSION):
                raise InputError(f"{place}: this release reads version {VERSION}, not {text}: upgrade ryu-anchor")
        elif key in {"anchor": ours, "default": ryus}.get(section, ()):
            if text:
                whole = os.path.join(os.path.dirname(os.path.abspath(path)), os.path.expanduser(text))
                is_path = key in _PATHS and (key, text.lower()) != ("state_dir", NO_STATE)
                given[key] = whole if is_path else text, place
        elif mistake := _mistake(key, section, ours, ryus):
            raise InputError(f"{place}: {mistake}")
    return given


def _mistake(key: str, section: str, ours: set[str], ryus: set[str]) -> str | None:
    """None for what may well be Ryu's or another app's, since they share the file."""
    if (
        section != "anchor"
        and key in ours
        and (section == "default" or "anchor" in section or _close(section, {"anchor"}))
    ):
        return f"`{key}` belongs under [anchor]"
    if section == "default" and (close := _close(key, ryus)):
        return f"there is no option `{key}`; did you mean `{close}`?"
    if section != "anchor":
        return None
    if key in ryus:
        return f"`{key}` is Ryu's, and belongs under [DEFAULT]"
    close = _close(key, ours, 0.6)
    return f"there is no option `{key}`; " + (f"did you mean `{close}`?" if close else "see docs/configuration.md")


def _close(word: str, known: set[str], likeness: float = 0.8) -> str | None:
    return next(iter(difflib.get_close_matches(word, known, 1, likeness)), None)


def _build(kind: type[T], given: Mapping[str, tuple[Any, str]]) -> T:
    types, chosen = get_type_hints(kind, include_extras=True), {}
    for key in sorted(_names(kind) & given.keys()):
        value, place = given[key]
        try:
            chosen[key] = read_option(str(value).strip(), types[key])
        except ValueError as error:
            raise InputError(f"{place}: {key} is {value!r}: {error}") from None
    return kind(**chosen)
