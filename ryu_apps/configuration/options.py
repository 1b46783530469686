"""The options of the process. `docs/configuration.md` describes each, and its type says how it is read."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Literal
from urllib.parse import urlsplit

from anchor_core.control.option_types import Address, Amount, File, Flag, Names, Port, Positive, each_word
from anchor_core.network.inventory import PFCP_PORT
from ryu_apps.notifications.notify_hosts import host_or_network


def _url(text: str) -> str:
    parts = urlsplit(text if "://" in text else f"http://{text}")
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0 or parts.username or parts.query:
        raise ValueError("write http://HOST:PORT or https://HOST:PORT, with no password in it")
    return parts.geturl().rstrip("/")


@dataclass(frozen=True)
class RyuOptions:
    """Ryu's own names, from [DEFAULT]. Under `ryu-manager`, Ryu acts on them."""

    wsapi_host: str = "127.0.0.1"
    wsapi_port: Port = 8080
    ofp_listen_host: str = "127.0.0.1"
    ofp_tcp_listen_port: Port = 6653
    ofp_ssl_listen_port: Port = 6653
    ctl_cert: File = ""
    ctl_privkey: File = ""
    ca_certs: File = ""

    @property
    def openflow_port(self) -> int:
        return self.ofp_ssl_listen_port if self.ctl_cert else self.ofp_tcp_listen_port


@dataclass(frozen=True)
class AppOptions:
    topology: File = ""
    core: str = ""
    sites: Names = ()
    link_range: Amount = 500.0
    latency_attribute: str = ""
    latency_from: Literal["", "hops", "distance"] = ""
    topology_units: Literal["", "metres", "degrees"] = ""
    inventory: File = ""
    state_dir: File = ""
    etcd: Annotated[tuple[str, ...], each_word(_url)] = ()
    etcd_prefix: str = "/ryu-anchor"
    etcd_ca: File = ""
    etcd_cert: File = ""
    etcd_key: File = ""
    etcd_user: str = ""
    etcd_password_file: File = ""
    etcd_compact: Flag = True
    takeover_seconds: Positive = 0.5
    n4_interface: str = ""
    api_url: Annotated[str, _url] = ""
    switch_roles: Flag = True
    pfcp_host: Address = "127.0.0.1"
    pfcp_port: Port = PFCP_PORT
    orchestrator: str = "static"
    start_command: str = ""
    stop_command: str = ""
    kubernetes_template: File = ""
    kubernetes_namespace: str = "default"
    kubernetes_nodes: Names = ()
    kubeconfig: File = ""
    token_file: File = ""
    read_token_file: File = ""
    af_token_file: File = ""
    notify_hosts: Annotated[tuple[str, ...], each_word(host_or_network)] = ("127.0.0.0/8", "::1/128", "localhost")
    allow_open_api: Flag = False
    api_cert: File = ""
    api_key: File = ""
    api_port: Port = 0
    log_format: Literal["text", "json"] = "text"
