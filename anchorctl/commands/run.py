from __future__ import annotations

import argparse
import sys

from anchorctl.options.controller import add_config_options, add_listener_options, given_flags
from anchorctl.terminal.output import show
from ryu_apps.process import launcher, patches

EXAMPLE = "anchorctl run --topology koln_bs.txt --anchors 10"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    patches.limit_numpy_threads()  # Before the next import loads NumPy.
    from anchorctl.options.planner import add_live_plan_options

    add_config_options(parser)
    add_listener_options(parser)
    add_live_plan_options(parser)


def run(args: argparse.Namespace) -> None:
    patches.prepare_process()
    from ryu_apps.configuration.config import read_config

    service, where = launcher.run(read_config(args.config_file, given_flags(args)))
    show(args, where, f"Serving at {where['url']}/ until Ctrl-C.")
    sys.stdout.flush()
    launcher.wait_for_signal()
    service.stop()
