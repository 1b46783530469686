"""The election, on a model of etcd that is slow, loses answers and applies requests late."""

import heapq
import itertools
import random

import pytest

from anchor_core.control.leadership import STEPS, Election, Seat

SECONDS = 0.5


class Cluster:
    def __init__(self, seed, size=3):
        self.rng, self.now, self.seat, self.revision = random.Random(seed), 0.0, None, 0
        self.nodes = [Election(Seat(f"process {n}", SECONDS, f"url {n}")) for n in range(size)]
        self.frozen_until, self.trouble, self.down_until = [0.0] * size, 0.0, 0.0
        self._events, self._order = [], itertools.count()
        for number in range(size):
            self._at(self.rng.random() * 0.05, self._step, number)

    def run(self, seconds):
        end = self.now + seconds
        while self._events[0][0] < end:
            self.now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
            assert len(self.acting()) <= 1
            assert all(self.nodes[number].held == self.seat for number in self.acting())
        self.now = end

    def acting(self):
        return [number for number, node in enumerate(self.nodes) if self.now < node.lease_until]

    def _at(self, when, action, *arguments):
        heapq.heappush(self._events, (when, next(self._order), action, arguments))

    def _lag(self):
        return self.rng.uniform(0, 1.5) if self.rng.random() < self.trouble else 0.002

    def _step(self, number):
        if self.now >= self.frozen_until[number] and (step := self.nodes[number].next_step(True)):
            answers = []
            if self.now >= self.down_until:
                self._at(self.now + self._lag(), self._apply, step, answers)
            wait = 0.4 * SECONDS if self.now < self.down_until else min(self._lag() + 0.003, 0.4 * SECONDS)
            self._at(self.now + wait, self._hear, number, step, answers, self.now)
        else:
            self._at(self.now + SECONDS / STEPS, self._step, number)

    def _apply(self, step, answers):
        holds = step.if_seat == self.seat if step.if_seat else step.if_revision == self.revision
        if wrote := bool(step.seat and holds):
            self.seat, self.revision = step.seat, self.revision + 1
        answers.append((wrote, self.seat, self.revision))

    def _hear(self, number, step, answers, sent_at):
        if self.now < self.frozen_until[number]:
            self._at(self.frozen_until[number], self._hear, number, step, answers, sent_at)
            return
        if answers:
            self.nodes[number].answered(step, *answers[0], sent_at, self.now)
        self._at(max(self.now, sent_at + SECONDS / STEPS), self._step, number)


@pytest.mark.parametrize("seed", range(25))
def test_two_never_act_at_once_and_one_leads_when_it_is_calm_again(seed):
    cluster = Cluster(seed)
    for _ in range(20):
        cluster.trouble = cluster.rng.choice((0, 0.1, 0.5))
        cluster.frozen_until[cluster.rng.randrange(3)] = cluster.now + cluster.rng.uniform(0, 2)
        cluster.run(1)
    cluster.trouble = 0
    cluster.run(4)
    assert len(cluster.acting()) == 1


def test_a_frozen_leader_is_replaced_soon_after_the_takeover_time():
    cluster = Cluster(1)
    cluster.run(1)
    (first,) = cluster.acting()
    cluster.frozen_until[first] = 5
    cluster.run(SECONDS + 0.2)
    assert cluster.acting() not in ([], [first])


def test_an_outage_of_etcd_changes_no_leader():
    cluster = Cluster(2)
    cluster.run(1)
    before, cluster.down_until = cluster.seat, 4
    cluster.run(2)
    assert cluster.acting() == []
    cluster.run(3)
    assert (cluster.seat, len(cluster.acting())) == (before, 1)
