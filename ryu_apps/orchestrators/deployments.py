"""The user's Deployment template, made into one Deployment for each site."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import yaml

from anchor_core.errors import InputError
from anchor_core.network.inventory import Upf
from anchor_core.text.small_files import read_small
from ryu_apps.orchestrators import placeholders

OWNER = "ryu-anchor/template"  # A label: the template's name. We touch nothing that lacks it.
SITE = "ryu-anchor/site"  # An annotation, since a site's id may be any text.
DIGEST = "ryu-anchor/digest"
_ANCHOR = "ryu-anchor/anchor"
_LABEL = r"[a-z0-9]([a-z0-9-]*[a-z0-9])?"
_LONGEST_PREFIX, _LONGEST_SITE = 30, 22  # With a pod's suffixes, about the 63 characters of a host name.

Json = dict[str, Any]


class Deployments:
    """`name` is the template's, and `by_site` holds what to create."""

    def __init__(self, path: str, upfs: Sequence[Upf], nodes: Iterable[str]) -> None:
        node_of = _nodes(nodes, [upf.site for upf in upfs])
        template = _read(path)
        self.name: str = template["metadata"]["name"]
        try:
            self.by_site = {upf.site: self._deployment(template, upf, node_of[upf.site]) for upf in upfs}
        except (AttributeError, TypeError):
            raise InputError(f"{path}: its labels, annotations, selector or affinity are not a Deployment's") from None

    def _deployment(self, template: Json, upf: Upf, node: str) -> Json:
        def fill(key: str, text: str) -> Any:
            number = text == "{port}" and key.lower().endswith("port")
            return upf.pfcp[1] if number else placeholders.filled(text, upf)

        # Filled after parsing, so that no value can change the document's structure.
        body = _mapped({key: template[key] for key in ("apiVersion", "kind", "spec")}, fill)
        given = _mapped(template["metadata"], fill)
        name = f"{self.name}-{_slug(upf.site)}"
        body["metadata"] = {"name": name, "labels": given.get("labels"), "annotations": given.get("annotations")}
        # Two pods of a site would hold the same addresses.
        body["spec"].update(replicas=1, strategy={"type": "Recreate"})
        labels = {OWNER: self.name, _ANCHOR: name}
        _part(body, "metadata", "labels").update(labels)
        _part(body, "spec", "template", "metadata", "labels").update(labels)
        body["spec"]["selector"] = {"matchLabels": labels}
        # As a DaemonSet pins its pods: unlike nodeName, this leaves resources and taints to the scheduler.
        affinity = _part(body, "spec", "template", "spec", "affinity", "nodeAffinity")
        required = _part(affinity, "requiredDuringSchedulingIgnoredDuringExecution")
        required["nodeSelectorTerms"] = required.get("nodeSelectorTerms") or [{}]
        for term in required["nodeSelectorTerms"]:
            term.setdefault("matchFields", []).append({"key": "metadata.name", "operator": "In", "values": [node]})
        digest = _digest(json.dumps(body, sort_keys=True), 16)
        _part(body, "metadata", "annotations").update({SITE: upf.site, DIGEST: digest})
        return body


def _read(path: str) -> Json:
    if not path:
        raise InputError("the kubernetes orchestrator needs kubernetes_template, the file of a UPF's Deployment")
    try:
        data = read_small(path, "a template")
        documents = [document for document in yaml.safe_load_all(data) if document is not None]
    except yaml.YAMLError as error:
        raise InputError(f"{path}: not valid YAML: {' '.join(str(error).split())}") from None
    if len(documents) != 1 or not isinstance(documents[0], dict) or documents[0].get("kind") != "Deployment":
        raise InputError(f"{path}: it must hold one Deployment and nothing else; apply other objects with kubectl")
    template = documents[0]
    try:
        name, pod = template["metadata"]["name"], template["spec"]["template"]["spec"]
        if template["apiVersion"] != "apps/v1" or not pod["containers"]:
            raise KeyError
    except (KeyError, TypeError):
        needed = "apiVersion: apps/v1, metadata.name and spec.template.spec.containers"
        raise InputError(f"{path}: a Deployment needs {needed}") from None
    if not re.fullmatch(_LABEL, str(name)) or not isinstance(name, str) or len(name) > _LONGEST_PREFIX:
        form = f"up to {_LONGEST_PREFIX} lower-case letters, digits and dashes"
        raise InputError(f"{path}: metadata.name must be {form}; the site is added to it for you")
    if "nodeName" in pod:
        raise InputError(f"{path}: remove nodeName: each anchor's node comes from kubernetes_nodes")
    try:
        text = json.dumps(template)
    except (TypeError, ValueError) as error:
        raise InputError(f"{path}: {error}: put that value in quotes") from None
    if bare := re.search(r'\{"(site|address|port|mac)": null\}', text):
        raise InputError(f'{path}: YAML reads a bare {{{bare[1]}}} as a mapping: write "{{{bare[1]}}}", in quotes')
    placeholders.check(text, path)
    return json.loads(text)


def _nodes(pairs: Iterable[str], sites: Sequence[str]) -> dict[str, str]:
    """A site that is not listed runs on the node of its own name."""
    listed: dict[str, str] = {}
    for pair in pairs:
        site, equals, node = (part.strip() for part in pair.rpartition("="))
        if not equals or site not in sites or site in listed:
            raise InputError(f"kubernetes_nodes: `{pair}` must be SITE=NODE, once for a site of the inventory's `upfs`")
        listed[site] = node
    nodes = {site: listed.get(site, site) for site in sites}
    for site, node in nodes.items():
        if not re.fullmatch(rf"{_LABEL}(\.{_LABEL})*", node):
            raise InputError(f"kubernetes_nodes: {node!r} cannot be a node's name: give the right one as {site}=NODE")
    return nodes


def _mapped(value: Any, change: Callable[[str, str], Any], key: str = "") -> Any:
    """A copy of `value` with every string changed."""
    if isinstance(value, dict):
        return {name: _mapped(item, change, name) for name, item in value.items()}
    if isinstance(value, list):
        return [_mapped(item, change) for item in value]
    return change(key, value) if isinstance(value, str) else value


def _part(mapping: Json, *keys: str) -> Json:
    for key in keys:
        mapping[key] = mapping.get(key) or {}
        mapping = mapping[key]
    return mapping


def _slug(site: str) -> str:
    """Sites that differ only in what a name cannot hold, such as `A` and `a`, stay apart."""
    if re.fullmatch(_LABEL, site) and len(site) <= _LONGEST_SITE:
        return site
    readable = re.sub("[^a-z0-9]+", "-", site.lower())[: _LONGEST_SITE - 9]
    return f"{readable}-{_digest(site, 8)}".strip("-").replace("--", "-")


def _digest(text: str, digits: int) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:digits]
