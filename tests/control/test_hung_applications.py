"""Applications that take a connection and never answer. Each attempt then fails after five seconds."""

from collections import deque
from types import SimpleNamespace

from anchor_core.control.applications import deliveries
from anchor_core.control.clock import Clock
from anchor_core.control.influence import Delivery, Move, Subscription

HUNG = [f"hung{number}" for number in range(64)]


def run(moves_per_second, seconds):
    """Returns what is owed and stored after each second, and how many notifications the healthy application got."""
    clock, sent, hanging, stored, sizes, heard = Clock(0, 0), [], deque(), set(), [], 0
    outbox = SimpleNamespace(
        store=lambda _, key, value: (stored.add if value else stored.discard)(key),
        notify=lambda _, notification: sent.append(notification),
    )
    subscriptions = {name: Subscription(name, name, None, True, True, False, name, "", "") for name in (*HUNG, "well")}
    owed = deliveries.Deliveries(clock, outbox, subscriptions, {})
    for second in range(seconds):
        clock.set(second)
        while hanging and hanging[0][0] <= second:
            owed.finished(hanging.popleft()[1], Delivery.FAILED)
        for number in range(second * moves_per_second, (second + 1) * moves_per_second):
            ue = "restless" if number % 2 else f"ue{number}"
            for name in subscriptions:
                owed.add(name, Move(str(number), ue, (), "a", "b"), early=False)
        owed.tick()
        while sent:
            if (notification := sent.pop()).subscription == "well":
                heard += 1
                owed.finished(notification.number, Delivery.ACCEPTED)
                owed.tick()
            else:
                hanging.append((second + 5, notification.number))
        sizes.append(max(len(owed), len(stored)))
    return sizes, heard


def test_what_is_owed_to_them_expires():
    sizes, _ = run(2, 200)
    assert max(sizes) <= len(HUNG) * 2 * (deliveries.KEPT_SECONDS + 10)


def test_what_is_owed_is_bounded_and_a_healthy_application_misses_nothing(monkeypatch):
    monkeypatch.setattr(deliveries, "MOST_OWED", 10_000)
    monkeypatch.setattr(deliveries, "MOST_OWED_WHILE_FAILING", 2000)
    sizes, heard = run(50, 50)
    assert max(sizes) <= 10_100 and sizes[-1] <= 2100
    assert heard == 50 * 50
