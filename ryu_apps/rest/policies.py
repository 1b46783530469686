"""Policies, from and to JSON. msgspec evaluates these types, on Python 3.9 too."""

# ruff: noqa: UP007
from __future__ import annotations

from collections.abc import Callable, Container
from typing import Annotated, Any, Union

import msgspec

from anchor_core.control.policies import MOST_POLICIES, Policy
from anchor_core.pfcp.data_network import read_dnn, read_snssai, snssai_json
from ryu_apps.rest.bodies import A_NAME, Name, converted, wrong

_Octet = Annotated[float, msgspec.Meta(ge=0, le=255, multiple_of=1)]
_WANTED = {
    "policies": f"must be a list of at most {MOST_POLICIES:,} objects, each with anchors and any of dnn, snssai and ue",
    "anchors": "must list at least one site, or core",
    "snssai": 'must be like {"sst": 1}, {"sst": 1, "sd": "000001"} or "1-000001"',
    "sst": "must be a whole number from 0 to 255",
    **dict.fromkeys(("dnn", "sd", "ue"), A_NAME),
}


class _Slice(msgspec.Struct, forbid_unknown_fields=True):
    sst: _Octet
    sd: Union[Name, msgspec.UnsetType] = msgspec.UNSET


class _Policy(msgspec.Struct, forbid_unknown_fields=True):
    """A field that is given must say something, since one that is left out matches every session."""

    anchors: Annotated[list[Name], msgspec.Meta(min_length=1, max_length=10_000)]
    dnn: Name = ""
    snssai: Union[_Slice, Name, _Octet] = ""
    ue: Name = ""


class _Policies(msgspec.Struct, forbid_unknown_fields=True):
    policies: Annotated[list[_Policy], msgspec.Meta(max_length=MOST_POLICIES)]


def read_policies(body: Any, anchors: Container[str]) -> list[Policy]:
    given = converted(body, _Policies, _WANTED).policies
    return [_policy(one, f"policies[{i}].", anchors) for i, one in enumerate(given)]


def policy_json(policy: Policy) -> dict[str, Any]:
    fields = {"dnn": policy.dnn, "snssai": snssai_json(policy.snssai), "ue": policy.ue, "anchors": policy.anchors}
    return {key: value for key, value in fields.items() if value}


def _policy(given: _Policy, place: str, anchors: Container[str]) -> Policy:
    def read(field: str, text: str, reader: Callable[[str], str]) -> str:
        try:
            return text and reader(text)
        except ValueError as error:
            raise wrong(place + field, f"is {text!r}, but {error}", 409) from None

    if unknown := [name for name in given.anchors if name not in anchors]:
        raise wrong(f"{place}anchors", f"has {unknown[0]!r}, which is neither a site nor core; see /v1/topology", 409)
    snssai = _Slice(given.snssai) if isinstance(given.snssai, float) else given.snssai
    if isinstance(snssai, _Slice):
        snssai = f"{snssai.sst:.0f}-{snssai.sd}" if snssai.sd else f"{snssai.sst:.0f}"
    dnn, snssai = read("dnn", given.dnn, read_dnn), read("snssai", snssai, read_snssai)
    return Policy(tuple(dict.fromkeys(given.anchors)), dnn, snssai, given.ue)
