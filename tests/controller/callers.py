"""Connections to the OpenFlow port of a controller that a test has started."""

import contextlib
import socket
import struct
import threading

from anchor_lab.embedded.switch import Switch


def message(kind, body=b"", xid=0, version=4):
    return struct.pack("!BBHI", version, kind, 8 + len(body), xid) + body


def dial(controller, source="127.0.0.1"):
    return socket.create_connection(("127.0.0.1", controller.openflow_port), 30, (source, 0))


class Caller:
    """A switch with this datapath id, calling from `source`. While it is `frozen` it reads and does not answer."""

    def __init__(self, controller, dpid, source="127.0.0.1", tls=None):
        self.switch, self.frozen = Switch(dpid, range(1, 13)), False
        self.socket = tls.wrap_socket(dial(controller, source)) if tls else dial(controller, source)
        self.hung_up, self.sending = threading.Event(), threading.Lock()
        self.socket.sendall(self.switch.connect())
        threading.Thread(target=self._serve, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with contextlib.suppress(OSError):
            socket.socket.shutdown(self.socket, socket.SHUT_RDWR)
        self.hung_up.wait(30)
        self.socket.close()

    def answer(self, data):
        return self.switch.receive(data)

    def _serve(self):
        with contextlib.suppress(OSError):
            while data := self.socket.recv(65536):
                if not self.frozen:
                    with self.sending:
                        self.socket.sendall(self.answer(data))
        self.hung_up.set()
