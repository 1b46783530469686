"""`broken_controller.py DEFECT COMMAND...` is `anchorctl COMMAND...` with a defect put into the controller."""

import sys

from anchor_core.control.sessions.moving.steering import Steering
from anchor_core.control.sessions.session import ANNOUNCED, COPYING
from anchorctl.cli import main


def steer_before_copy(update=Steering.update):
    def hasty(self, session):
        confirmed = session.steered_to
        if session.relocation and session.relocation.state in (ANNOUNCED, COPYING):
            session.steered_to = session.relocation.destination
        update(self, session)
        session.steered_to = confirmed

    Steering.update = hasty


def no_rule():
    Steering.switches_for = lambda *_: set()


if __name__ == "__main__":
    defect, *words = sys.argv[1:]
    if words[0] == "emulate":
        from anchorctl.commands import emulate

        emulate.CONTROLLER = (sys.executable, __file__, defect, "run")
    else:
        {"steer_before_copy": steer_before_copy, "no_rule": no_rule}[defect]()
    sys.exit(main(words))
