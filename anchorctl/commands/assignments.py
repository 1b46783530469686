from __future__ import annotations

import argparse
from typing import Any

from anchor_core.errors import InputError
from anchorctl.client import Client, add_client_options, client_from, segment
from anchorctl.terminal.output import show, slice_text, table

EXAMPLE = "anchorctl assignments --anchor core --limit 20"
_PAGE = 5000
_COLUMNS = ("ue", "cell", "anchor", "latency", "state", "predicted_cell", "expected")
_FILTERS = ("anchor", "cell", "dnn", "snssai")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "ue", nargs="?", metavar="UE", help="a name, IMSI or address: show this UE in full, and why it is there"
    )
    parser.add_argument("--anchor", metavar="SITE", help="only the UEs of this anchor, which may be `core`")
    parser.add_argument("--cell", metavar="ID", help="only the UEs in this cell")
    parser.add_argument("--dnn", help="only the UEs with a session of this DNN")
    parser.add_argument("--snssai", metavar="SST[-SD]", help="only the UEs with a session on this slice")
    parser.add_argument("--limit", type=int, metavar="N", help="only the first N, in the order of their names")
    add_client_options(parser)


def run(args: argparse.Namespace) -> None:
    if args.limit is not None and args.limit < 1:
        raise InputError(f"--limit is {args.limit}; give 1 or more")
    if args.ue and (given := [key for key in (*_FILTERS, "limit") if getattr(args, key)]):
        raise InputError(f"--{given[0]} selects from the list: leave it out, or leave out the UE")
    client = client_from(args)
    if args.ue:
        one = client.get(f"/v1/assignments/{segment(args.ue)}")
        show(args, one, _in_full(one))
        return
    found = _pages(client, args)
    rows = [[*(item[key] for key in _COLUMNS), _networks(item)] for item in found["assignments"]]
    text = table(rows, [key.replace("_", " ").upper() for key in (*_COLUMNS, "dnn/slice")])
    show(args, found, f"{text}\n{len(rows)} of {found['total']} UEs" if found["next"] else text)


def _pages(client: Client, args: argparse.Namespace) -> dict[str, Any]:
    items: list[dict[str, Any]] = []
    after = None
    while True:
        size = min(_PAGE, args.limit - len(items)) if args.limit else _PAGE
        page = client.get("/v1/assignments", limit=size, after=after, **{key: getattr(args, key) for key in _FILTERS})
        items += page["assignments"]
        after = page["next"]
        if after is None or len(items) == args.limit:
            return {**page, "assignments": items}


def _networks(ue: dict[str, Any]) -> str:
    """A session's anchor is named if it is not its UE's."""
    return " ".join(
        "/".join(filter(None, (one["dnn"] or "?", slice_text(one["snssai"]))))
        + (f"@{one['anchor']}" if one["anchor"] != ue["anchor"] else "")
        for one in ue["networks"]
    )


def _in_full(one: dict[str, Any]) -> str:
    rows = [(key.replace("_", " "), one[key]) for key in (*_COLUMNS, "reason", "position")]
    rows.append(("path", " > ".join(one["path"]) or None))
    rows += [("session", {**session, "snssai": slice_text(session["snssai"])}) for session in one["sessions"]]
    rows += [("moved", "from {from} to {to} in slot {slot}".format_map(move)) for move in one["moves"]]
    return table(rows)
