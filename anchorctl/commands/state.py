from __future__ import annotations

import argparse
import contextlib
import os
import tempfile

from anchor_core.control.commit import Records
from anchor_core.errors import InputError
from anchorctl.terminal.output import show
from ryu_apps.configuration.config import read_config
from ryu_apps.configuration.options import AppOptions
from ryu_apps.storage import store
from ryu_apps.storage.etcd import moving

EXAMPLE = "anchorctl state backup --state-dir state monday.sqlite"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "action",
        choices=("backup", "restore", "to-etcd", "from-etcd"),
        help="only backup works while a controller runs",
    )
    parser.add_argument("file", metavar="FILE", help="the backup, or for to-etcd and from-etcd the state folder")
    parser.add_argument("--state-dir", metavar="DIR", help="the controller's state folder")
    parser.add_argument("--etcd", metavar="URLS", help="its etcd: URL,URL,…")
    parser.add_argument("--etcd-prefix", metavar="PREFIX", help="of its keys there (/ryu-anchor)")
    parser.add_argument(
        "--config-file", action="append", default=[], metavar="FILE", help="for these, and etcd's TLS and password"
    )


def run(args: argparse.Namespace) -> None:
    moves, flags = args.action.endswith("etcd"), {"etcd": args.etcd, "etcd_prefix": args.etcd_prefix}
    app = read_config(args.config_file, {key: value for key, value in flags.items() if value}).app
    folder = args.file if moves else args.state_dir or app.state_dir
    if moves and (args.state_dir or not app.etcd):
        raise InputError(f"write: anchorctl state {args.action} FOLDER --etcd URL")
    if not (folder or app.etcd):
        raise InputError(f"{args.action} needs --state-dir or --etcd")
    if args.state_dir and args.etcd:
        raise InputError(f"{args.action} takes --state-dir or --etcd, not both")
    on_etcd = bool(app.etcd) and not args.state_dir
    if args.action == "to-etcd":
        show(args, {"sessions": _to_etcd(app, folder)})
    elif args.action == "backup":
        with _copy_of_etcd(app, False) if on_etcd else contextlib.nullcontext(folder) as source:
            show(args, {"sessions": store.back_up(source, args.file), "backup": args.file})
    elif args.action == "restore" and on_etcd:
        with tempfile.TemporaryDirectory() as scratch:
            store.restore(args.file, scratch)
            show(args, {"sessions": _to_etcd(app, scratch), "previous_state": None})
    else:
        with _copy_of_etcd(app, True) if moves else contextlib.nullcontext() as source:
            sessions, aside = store.restore(os.path.join(source, store.FILE_NAME) if source else args.file, folder)
        show(args, {"sessions": sessions, "previous_state": aside and str(aside)})


def _to_etcd(app: AppOptions, folder: str) -> int:
    if not os.path.isfile(os.path.join(folder, store.FILE_NAME)):
        raise InputError(f"{folder} holds no state: name a folder that a controller has used")
    with contextlib.closing(store.Store(folder)) as source:  # Its lock keeps a controller out meanwhile.
        records = source.records()
        moving.write(app, records)
    return sum(kind == "session" for kind, _ in records)


def _copy_of_etcd(app: AppOptions, only_if_stopped: bool) -> tempfile.TemporaryDirectory[str]:
    records: Records = moving.read(app, only_if_stopped)
    if not records:
        raise InputError(f"etcd has no state under {app.etcd_prefix}: check --etcd-prefix")
    folder = tempfile.TemporaryDirectory()
    with contextlib.closing(store.Store(folder.name)) as copy:
        copy.commit(records)
    return folder
