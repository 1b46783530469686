"""The first process in the live lab's namespaces. It takes the folder, REST's listener and the number of UEs."""

from __future__ import annotations

import contextlib
import socket
import sys
import threading
from pathlib import Path

from anchor_lab.emulation.relay import relay
from anchor_lab.live import radio
from anchor_lab.live.network import Network
from anchor_lab.live.prompt import Prompt
from mininet_topos.namespaces import LabError


def main(folder: Path, listener: socket.socket, count: int) -> int:
    listener.set_inheritable(False)
    print("Starting Open vSwitch, the UPFs and the controller.")
    network = Network(folder, listener.getsockname()[1])
    threading.Thread(target=relay, args=(listener, lambda: "127.0.0.1"), daemon=True).start()
    print("Starting the core, the gNBs and the UEs.")
    gnbs = radio.Gnbs(network)
    ues = radio.start(network, count, gnbs, [gnb.name for gnb in network.inventory.gnbs])
    for ue in ues:
        ue.attach()
    prompt = Prompt(network, ues, gnbs)
    prompt.do_ues("")
    print(f"The map is at {network.url}/. Type help for the commands.")
    while True:
        with contextlib.suppress(KeyboardInterrupt):
            prompt.cmdloop()
            return int(prompt.failures > 0 and not sys.stdin.isatty())


if __name__ == "__main__":
    try:
        sys.exit(main(Path(sys.argv[1]), socket.socket(fileno=int(sys.argv[2])), int(sys.argv[3])))
    except LabError as error:
        print(f"anchorctl emulate: {error}", file=sys.stderr)
        sys.exit(2)
