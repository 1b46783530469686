from __future__ import annotations

import argparse
from typing import Any

from anchor_core.errors import InputError
from anchorctl.client import add_client_options, client_from
from anchorctl.terminal.output import show, slice_text, table

EXAMPLE = "anchorctl policies add --dnn ims core"
_MATCHES = ("dnn", "snssai", "ue")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", help="without one, the policies are listed")
    # An option may stand before the action too, so the action's parser must not put its default over it.
    add, remove, clear = (
        actions.add_parser(name, argument_default=argparse.SUPPRESS) for name in ("add", "remove", "clear")
    )
    add.add_argument("anchors", nargs="+", metavar="SITE", help="the sites, or `core`, that may serve these sessions")
    remove.add_argument("numbers", nargs="+", metavar="N", help="as `anchorctl policies` lists them")
    for each in (parser, add):
        option = each.add_argument_group("a new policy").add_argument
        option("--dnn", help="is for sessions of this DNN")
        option("--snssai", metavar="SST[-SD]", help="is for sessions on this slice, such as 1 or 1-000001")
        option("--ue", metavar="NAME", help="is for this UE's sessions; * stands for any text")
        option("--first", action="store_true", help="goes before the others, and not after them")
    add_client_options(parser)
    for action in (add, remove, clear):
        add_client_options(action)
        action.add_argument("--json", action="store_true", help="print one JSON object on standard output")


def run(args: argparse.Namespace) -> None:
    matches = {key: getattr(args, key) for key in _MATCHES if getattr(args, key) is not None}
    if args.action != "add" and (matches or args.first):
        raise InputError("--dnn, --snssai, --ue and --first describe a new policy: use them with `add`")
    client = client_from(args)
    answer = client.get("/v1/policies")
    if args.action:
        answer = client.request("PUT", "/v1/policies", {"policies": _changed(answer["policies"], args, matches)})
    rows = [[number, *_row(policy)] for number, policy in enumerate(answer["policies"], 1)]
    none = "There are no policies, so any anchor may serve any session."
    show(args, answer, table(rows, ("N", "DNN", "SLICE", "UE", "ANCHORS")) if rows else none)


def _row(policy: dict[str, Any]) -> list[Any]:
    return [policy.get("dnn", "*"), slice_text(policy.get("snssai")) or "*", policy.get("ue", "*"), policy["anchors"]]


def _changed(policies: list[Any], args: argparse.Namespace, matches: dict[str, str]) -> list[Any]:
    if args.action == "add":
        new = [{**matches, "anchors": args.anchors}]
        return new + policies if args.first else policies + new
    if args.action == "clear":
        return []
    numbers = [str(number) for number in range(1, len(policies) + 1)]
    if not set(args.numbers).issubset(numbers):
        raise InputError(f"give the number of a policy, as `anchorctl policies` lists them; there are {len(policies)}")
    return [policy for number, policy in zip(numbers, policies) if number not in args.numbers]
