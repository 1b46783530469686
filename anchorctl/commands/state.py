from __future__ import annotations

import argparse

from anchorctl.output import show
from ryu_apps import store

EXAMPLE = "anchorctl state backup --state-dir state monday.sqlite"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("action", choices=("backup", "restore"), help="restore needs the controller to be stopped")
    parser.add_argument("file", metavar="FILE", help="the backup")
    parser.add_argument("--state-dir", required=True, metavar="DIR", help="the controller's state folder")


def run(args: argparse.Namespace) -> None:
    if args.action == "backup":
        show(args, {"sessions": store.back_up(args.state_dir, args.file), "backup": args.file})
    else:
        sessions, aside = store.restore(args.file, args.state_dir)
        show(args, {"sessions": sessions, "previous_state": aside and str(aside)})
