"""Nothing that the controller is done with stays in memory. Each test has a process, and a collector, of its own."""

import subprocess
import sys

import pytest

OLD_CYCLE = """
import gc, sys, weakref, eventlet
from ryu_apps.process.garbage import collect_in_steps

class Node: ...

node = Node()
node.itself, alive = node, weakref.ref(node)
gc.collect()
del node
eventlet.spawn_n(collect_in_steps, lambda: sys.argv[1] == "busy")
while alive():
    eventlet.sleep(0.1)
print("freed")
"""

REQUESTS = """
import gc, eventlet
from eventlet.green.http.client import HTTPConnection
from ryu_apps.rest.server import Server

def app(environ, start_response):
    start_response("200 OK", [])
    return [environ["wsgi.input"].read()]

def ask():
    connection = HTTPConnection(*listener.getsockname())
    connection.request("POST", "/", b"hello")
    assert connection.getresponse().read() == b"hello"
    connection.close()
    eventlet.sleep(0.01)

listener = eventlet.listen(("127.0.0.1", 0))
eventlet.spawn_n(Server(app, listener, None).serve)
ask()
gc.collect()
gc.disable()
for _ in range(20):
    ask()
print(gc.collect())
"""


def printed(script, *arguments):
    command = [sys.executable, "-c", script, *arguments]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, timeout=120, check=True).stdout.strip()


@pytest.mark.parametrize("controller", ["idle", "busy"])
def test_a_cycle_that_has_grown_old_is_freed(controller):
    assert printed(OLD_CYCLE, controller) == "freed"


def test_a_request_leaves_no_cycle():
    assert printed(REQUESTS) == "0"
