"""The event loop shares the process with real threads: the planner's, and the election's."""

import subprocess
import sys

CONTENDED = """
import sys
from ryu_apps.process import patches
patches.prepare_process()
import eventlet, logging
logging.basicConfig(stream=sys.stdout, format="%(message)s")
patches.let_threads_log()
threading, time = map(eventlet.patcher.original, ("threading", "time"))

def hold(lock):
    with lock:
        held.set()
        time.sleep(0.2)

for name, lock in (("module", logging._lock), ("handler", logging.root.handlers[0].lock)):
    held = threading.Event()
    threading.Thread(target=hold, args=(lock,)).start()
    held.wait()
    logging.getLogger(name).warning(name)
"""


def test_the_event_loop_logs_after_waiting_for_a_real_thread_that_does():
    done = subprocess.run([sys.executable, "-c", CONTENDED], capture_output=True, text=True, timeout=20)
    assert done.stdout.split() == ["module", "handler"], done.stderr
