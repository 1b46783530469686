"""The lab's machines, with `anchorctl` run in this process, which is several times as quick."""

import contextlib
import io

from anchor_lab.live import machines
from anchorctl import cli


class Machines(machines.Machines):
    def anchorctl(self, *words):
        out = io.StringIO()
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(out):
            return cli.main([*words, "--config-file", str(self.folder / "anchor.conf")]), out.getvalue()
