"""A Gymnasium environment, in which an agent chooses the sites in each slot. It needs the `gym` extra."""

from __future__ import annotations

import io
from collections.abc import Iterable
from typing import Any

import numpy as np

from anchor_core.errors import InputError
from anchor_core.placement.policy import OBSERVED, act, observe
from anchor_core.placement.problem import Choice, Problem
from anchor_core.simulation.rounds import Round, rounds
from anchor_core.simulation.run import Player, checked
from anchor_core.simulation.tape import read_rounds, write_round
from anchor_core.study.scenario import FilePath, scenario
from anchor_core.topology import Topology
from anchor_core.trace import Rows, Trace

try:
    import gymnasium
except ImportError as error:
    raise ImportError('the environment needs Gymnasium; run pip install ".[gym]" in the checkout') from error


class PlacementEnv(gymnasium.Env):
    """A step is a slot of `simulate`, whose keywords this takes. Its reward is minus that slot's objective.

    An observation is (4, stations): the shares of UEs predicted in each cell and anchored at each site, and whether
    each station runs an anchor and may do so. An action is (stations,) scores, of which the highest get the anchors.
    An episode is the whole trace, or `episode_slots` from a random start. The trace is read and predicted once.
    """

    def __init__(
        self,
        topology: Topology | FilePath,
        trace: Trace | FilePath,
        anchors: int | None = None,
        *,
        episode_slots: int | None = None,
        shadowing: float = 9.83,
        max_gap: float = 0.0,
        react: bool = False,
        render_mode: None = None,
        **options: Any,
    ) -> None:
        if "strategy" in options:
            raise InputError("the agent is the strategy here; leave `strategy` out")
        options.update(anchors=anchors, shadowing=shadowing, max_gap=max_gap)
        self.topology, trace, settings, _ = scenario(topology, trace, options)
        settings.check(self.topology)

        def record(chunks: Iterable[Rows]) -> list[bytes]:
            seeded = rounds(self.topology, chunks, settings, [settings.seed], shadowing, max_gap)
            return [_packed(each) for each in checked((each[0] for each in seeded), settings.slot_seconds)]

        self._tape = trace.stream(record)
        self._length = len(self._tape) - 1 if episode_slots is None else episode_slots
        if not 0 < self._length < len(self._tape):
            raise InputError(f"episode_slots is {episode_slots}; give 1 to the trace's {len(self._tape) - 1} slots")
        self._settings, self._react = settings, react
        self._candidates = np.flatnonzero(self.topology.is_site)
        self._player: Player | None = None
        stations = len(self.topology.ids)
        self.observation_space = gymnasium.spaces.Box(0.0, 1.0, (len(OBSERVED), stations), np.float32)
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, (stations,), np.float32)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        first = int(self.np_random.integers(len(self._tape) - self._length))
        self._coming = map(_unpacked, self._tape[first : first + self._length + 1])
        settings = self._settings.updated({"strategy": self._choose})
        self._player = Player(self.topology, settings, next(self._coming), self._react)
        return self._advance(self._player), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """`info` is the slot's row of `simulate --out`. Traffic goes on when a trace ends, so that only truncates."""
        if self._player is None or self._next is None:
            raise gymnasium.error.ResetNeeded("call reset() first, and after each episode")
        self._action = action
        record = self._player.play(self._next)
        seen = self._advance(self._player)
        return seen, -record["objective"], False, self._next is None, record

    def _choose(self, problem: Problem) -> Choice:
        return act(problem, self._action)

    def _advance(self, player: Player) -> np.ndarray:
        """Take up the next round, and show what its plan may know."""
        self._next: Round | None = next(self._coming, None)
        cells = player.fleet.cell if self._next is None else self._next.predicted
        return observe(len(self.topology.ids), cells, player.fleet.anchor, None, player.deployed, self._candidates)


def _packed(each: Round) -> bytes:
    """Compressed, so that a long trace fits in memory."""
    file = io.BytesIO()
    write_round(file, each)
    return file.getvalue()


def _unpacked(packed: bytes) -> Round:
    return next(read_rounds(io.BytesIO(packed)))


gymnasium.register("ryu_anchor/Placement-v0", "anchor_core.gym:PlacementEnv")
