"""`broken_controller.py DEFECT COMMAND...` is `anchorctl COMMAND...` with a defect put into the controller."""

import sys

from anchor_core.control import steering
from anchor_core.control.session import PLANNED
from anchorctl.cli import main


def steer_before_copy(update=steering.update):
    def hasty(state, session):
        confirmed = session.steered
        if session.move and session.move.stage == PLANNED:
            session.steered = session.move.destination
        update(state, session)
        session.steered = confirmed

    steering.update = hasty


def no_rule():
    steering.switches_for = lambda *_: set()


if __name__ == "__main__":
    defect, *words = sys.argv[1:]
    if words[0] == "emulate":
        from anchorctl.commands import emulate

        emulate.CONTROLLER = (sys.executable, __file__, defect, "run")
    else:
        {"steer_before_copy": steer_before_copy, "no_rule": no_rule}[defect]()
    sys.exit(main(words))
