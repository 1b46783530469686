"""The prompt of `anchorctl emulate --core open5gs`."""

from __future__ import annotations

import cmd
import shlex
import subprocess
import sys
from collections.abc import Sequence

from anchor_lab.live import radio
from anchor_lab.live.network import Network
from mininet_topos.namespaces import LabError, inside


class Prompt(cmd.Cmd):
    """A command that fails is reported, and counted in `failures`."""

    def __init__(self, network: Network, ues: Sequence[radio.Ue], gnbs: radio.Gnbs) -> None:
        super().__init__()
        self.prompt, self.failures = "live> " if sys.stdin.isatty() else "", 0
        self._network, self._ues, self._gnbs = network, ues, gnbs

    def onecmd(self, line: str) -> bool:
        try:
            return super().onecmd("exit" if line == "EOF" else line)
        except (LabError, ValueError) as error:
            self.failures += 1
            print(error)
            return False

    def emptyline(self) -> bool:
        return False

    def default(self, line: str) -> None:
        raise LabError(f"there is no command {line.split()[0]!r}: type help")

    def do_ues(self, _: str) -> None:
        """ues: each UE's number, name, address, cell and anchor"""
        shown = self._network.assignments()
        for number, ue in enumerate(self._ues, 1):
            one = shown.get(ue.name, {})
            print(f"{number}  {ue.name}  {ue.address}  cell {one.get('cell')}  anchor {one.get('anchor')}")

    def do_cells(self, _: str) -> None:
        """cells: the cells' names"""
        print(" ".join(gnb.name for gnb in self._network.inventory.gnbs))

    def do_ping(self, line: str) -> None:
        """ping UE [ADDRESS]: five pings from that UE, by default to the gateway"""
        ue, *target = self._words(line, (1, 2), "ping UE [ADDRESS]")
        address = target[0] if target else self._network.inventory.gateways[0].address
        if not self._ue(ue).ping(address, print):
            raise LabError("some pings were lost")

    def do_move(self, line: str) -> None:
        """move UE CELL: take that UE to another cell, with its sessions"""
        name, cell = self._words(line, (2,), "move UE CELL")
        self._ue(name).move_to(self._gnbs[cell])
        self.do_ues("")

    def do_sh(self, line: str) -> None:
        """sh COMMAND: run it where the UEs' devices are. Bind to a UE's address to send as that UE"""
        with inside(self._network.core):
            self.failures += bool(subprocess.run(line, shell=True).returncode)

    def do_anchorctl(self, line: str) -> None:
        """anchorctl WORDS: any command for a running controller, such as `anchorctl status`"""
        command = [sys.executable, "-m", "anchorctl", *shlex.split(line), "--url", self._network.url]
        self.failures += bool(subprocess.run(command).returncode)

    def do_exit(self, _: str) -> bool:
        """exit: end the core and the network"""
        return True

    def _words(self, line: str, counts: Sequence[int], usage: str) -> list[str]:
        if len(words := shlex.split(line)) not in counts:
            raise LabError(f"write: {usage}")
        return words

    def _ue(self, word: str) -> radio.Ue:
        for number, ue in enumerate(self._ues, 1):
            if word in (str(number), ue.name, ue.address):
                return ue
        raise LabError(f"there is no UE {word!r}: give a number from 1 to {len(self._ues)}")
