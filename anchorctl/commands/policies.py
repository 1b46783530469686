from __future__ import annotations

import argparse
from typing import Any

from anchor_core.errors import InputError
from anchorctl.client import add_client_options, client_from
from anchorctl.terminal.output import show, slice_text, table

EXAMPLE = "anchorctl policies add --dnn ims core"
_MATCHES = ("dnn", "snssai", "ue")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("action", nargs="?", choices=("add", "remove", "clear"), help="without one, they are listed")
    parser.add_argument("words", nargs="*", metavar="SITE|N", help="the sites and `core` to add, or a number to remove")
    parser.add_argument("--dnn", help="the new policy is for sessions of this DNN")
    parser.add_argument("--snssai", metavar="SST[-SD]", help="it is for sessions on this slice, such as 1 or 1-000001")
    parser.add_argument("--ue", metavar="NAME", help="it is for this UE's sessions; * stands for any text")
    parser.add_argument("--first", action="store_true", help="put it before the others, and not after them")
    add_client_options(parser)


def run(args: argparse.Namespace) -> None:
    matches = {key: getattr(args, key) for key in _MATCHES if getattr(args, key) is not None}
    if args.action != "add" and (matches or args.first):
        raise InputError("--dnn, --snssai, --ue and --first describe a new policy: use them with `add`")
    client = client_from(args)
    answer = client.get("/v1/policies")
    if args.action:
        answer = client.request("PUT", "/v1/policies", {"policies": _changed(answer["policies"], args, matches)})
    rows = [
        [
            number,
            one.get("dnn", "*"),
            slice_text(one.get("snssai")) or "*",
            one.get("ue", "*"),
            " ".join(one["anchors"]),
        ]
        for number, one in enumerate(answer["policies"], 1)
    ]
    none = "There are no policies, so any anchor may serve any session."
    show(args, answer, table(rows, ("N", "DNN", "SLICE", "UE", "ANCHORS")) if rows else none)


def _changed(policies: list[Any], args: argparse.Namespace, matches: dict[str, str]) -> list[Any]:
    if args.action == "add":
        if not args.words:
            raise InputError("name the anchors that may serve these sessions: one or more sites, or `core`")
        new = [{**matches, "anchors": args.words}]
        return new + policies if args.first else policies + new
    if args.action == "clear":
        if args.words:
            raise InputError("`clear` removes every policy; use `remove N` for one")
        return []
    numbers = [str(number) for number in range(1, len(policies) + 1)]
    if not args.words or not set(args.words).issubset(numbers):
        raise InputError(f"give the number of a policy, as `anchorctl policies` lists them; there are {len(policies)}")
    return [policy for number, policy in zip(numbers, policies) if number not in args.words]
