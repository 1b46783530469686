"""The flags of the commands that start a controller or read its configuration."""

from __future__ import annotations

import argparse
from typing import Any

_LISTENERS = {
    "wsapi_host": ("HOST", "where REST and the map listen (127.0.0.1)"),
    "wsapi_port": ("PORT", "their port; 0 takes a free one (8080)"),
    "ofp_listen_host": ("HOST", "where OpenFlow listens (127.0.0.1)"),
    "ofp_tcp_listen_port": ("PORT", "its port (6653)"),
    "pfcp_host": ("ADDRESS", "where PFCP listens (127.0.0.1)"),
    "pfcp_port": ("PORT", "its port (8805)"),
    "smf_peers": ("ADDRESSES", "the SMFs that are heard: ADDRESS,NETWORK,… (loopback)"),
    "n4_interface": ("NAME", "with --etcd: the leader adds the PFCP address to this interface"),
    "api_url": ("URL", "where others reach this controller's REST: behind a proxy, or with --etcd"),
    "token_file": ("FILE", "bearer tokens that may read and write, one to a line"),
    "log_format": ("text|json", "of the log on standard error (text)"),
}
_FILES = {
    "topology": ("FILE", "a station list, OpenCelliD export, GeoJSON, GraphML, GML, node-link JSON or edge list"),
    "inventory": ("FILE", "the equipment, which is enough without a topology (default: the lab's numbering)"),
    "state_dir": ("DIR", "where sessions are kept across a restart, or `none` (default: under ~/.local/state)"),
    "etcd": ("URLS", "keep them on etcd instead, and stand in for other controllers there: URL,URL,…"),
    "etcd_prefix": ("PREFIX", "of our keys on etcd (/ryu-anchor)"),
    "api_cert": ("FILE", "a certificate in PEM, with which REST is HTTPS only"),
    "api_key": ("FILE", "its key"),
    "core": ("ID", "the core anchor's station (default: the most central)"),
    "sites": ("IDS", "where anchors may run: ID,ID,…"),
}


def add_listener_options(parser: argparse.ArgumentParser) -> None:
    group = _add(parser.add_argument_group("controller"), _LISTENERS)
    group.add_argument(
        "--allow-open-api", action="store_const", const=True, help="let REST listen beyond loopback with no token"
    )


def add_config_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config-file", action="append", default=[], metavar="FILE", help="an INI file; flags win over it"
    )
    _add(parser, _FILES)


def given_flags(args: argparse.Namespace) -> dict[str, Any]:
    """The flags that were given, under the names of the configuration's options."""
    names = (*_LISTENERS, *_FILES, "allow_open_api", *getattr(args, "plan_flags", ()))
    return {name: getattr(args, name) for name in names if getattr(args, name, None) is not None}


def _add(group: Any, flags: dict[str, tuple[str, str]]) -> Any:
    for name, (metavar, text) in flags.items():
        group.add_argument(f"--{name.replace('_', '-')}", metavar=metavar, help=text)
    return group
