"""The order in which sessions get their turns."""

import math

from anchor_core.control.sessions.work_queue import WorkQueue


def crowded():
    queue = WorkQueue()
    queue.review(range(2000, 3000))
    for seid in range(1000, 2000):
        queue.wake(seid)
    return queue


def test_a_session_goes_ahead_of_a_plans_for_as_long_as_its_smf_waits():
    queue = crowded()
    queue.wake_for_request(7)
    firsts = []
    for is_awaited in (True, False, False):
        firsts.append(next(queue.take_due(0.0, 50)))
        queue.run_again(7, math.inf, is_awaited)
        queue.wake(7)
    assert [first == 7 for first in firsts] == [True, True, False]


def test_a_stream_of_requests_starves_neither_woken_sessions_nor_reviews():
    queue = crowded()
    for seid in range(1000):
        queue.wake_for_request(seid)
    assert list(queue.take_due(0.0, 10)) == [0, 1, 2, 3, 1000, 1001, 2000, 2001, 2002, 2003]
