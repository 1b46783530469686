"""A history as the LSTM sees it: resampled to even ticks, and turned so that the UE heads along +x.

Plane vectors are complex numbers here, which makes a turn one multiplication.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from anchor_core.mobility.tracks import History

STEPS = 4  # of the LSTM, each one horizon long
TICKS = 5  # per step
FEATURES = 3 * TICKS + 5
_USUAL_SPEED = 10.0  # m/s
_TOP_SPEED = 40.0  # m/s. Anything faster is shown to the network slowed down to this.
_HEADING_METRES = 2.0
_JUMP_SPEED = 60.0  # m/s


@dataclass(frozen=True)
class Motion:
    steps: np.ndarray  # (STEPS, m, FEATURES) float32, oldest first
    position: np.ndarray  # (m,) metres
    velocity: np.ndarray  # (m,) m/s
    unit: np.ndarray  # (m,) the velocity in m/s that the network calls 1: it points along the heading
    has_heading: np.ndarray  # (m,) False for a UE that has not been seen to move


def plane(xy: np.ndarray) -> np.ndarray:
    return xy[..., 0] + 1j * xy[..., 1]


def has_jumped(history: History) -> np.ndarray:
    """(m,) whether the last move was a GPS glitch or a simulator's teleport: too fast, and unlike the one before."""
    velocity = plane(history.velocity)
    jumped = np.abs(velocity) > _JUMP_SPEED
    fast = history[jumped]
    earlier = fast.fix(1) - fast.fix(2)
    before = plane(earlier[:, 1:]) / np.maximum(earlier[:, 0], 1e-3)
    jumped[jumped] = np.abs(velocity[jumped] - before) > np.abs(velocity[jumped]) / 2
    return jumped


def predictable(history: History) -> np.ndarray:
    """The indices of the UEs with a velocity to go on. The others are predicted to stay where they are."""
    return np.flatnonzero((history.count > 1) & ~has_jumped(history))


def describe(history: History, horizon: float) -> Motion:
    """Every UE of `history` must have a fix."""
    ues, tick = len(history), horizon / TICKS
    position, velocity = plane(history.last_xy), plane(history.velocity)
    when = (history.fixes[:, :, 0] - history.last_time[:, None]) / tick
    path = _resample(when, plane(history.fixes[:, :, 1:]) - position[:, None])

    # The heading is taken from the last real movement, so that it survives a stop at a light.
    away = np.abs(path[:, ::-1]) > _HEADING_METRES
    heading = -path[:, ::-1][np.arange(ues), away.argmax(axis=1)]
    has_heading = away.any(axis=1)
    heading[~has_heading] = 1.0
    unit = heading / np.abs(heading) * _USUAL_SPEED * np.maximum(np.abs(velocity) / _TOP_SPEED, 1.0)

    moves = (np.diff(path, axis=1) / (tick * unit[:, None])).astype(np.complex64)
    moves = moves.reshape(ues, STEPS, TICKS).transpose(1, 0, 2)
    ends = TICKS * np.arange(1 - STEPS, 1)[:, None]
    age = np.minimum(-when / TICKS, STEPS).astype(np.intp) + (STEPS + 1) * np.arange(ues)[:, None]
    real = np.arange(when.shape[1]) >= when.shape[1] - history.count[:, None]
    fixes_per_step = np.bincount(age[real], minlength=ues * (STEPS + 1)).reshape(ues, -1)[:, STEPS - 1 :: -1]

    steps = np.empty((STEPS, ues, FEATURES), np.float32)
    steps[:, :, :TICKS] = moves.real
    steps[:, :, TICKS : 2 * TICKS] = moves.imag * 3  # Sideways movement is small, and tells of a turn.
    steps[:, :, 2 * TICKS : 3 * TICKS] = np.abs(moves)
    steps[:, :, -5] = np.clip((ends - when[:, 0]) / TICKS, 0, 1)  # How much of the step the history covers.
    steps[:, :, -4] = fixes_per_step.T / TICKS
    steps[:, :, -3] = np.log1p((when[:, -1] - when[:, -2]) / TICKS)
    steps[:, :, -2] = np.abs(velocity / unit)
    steps[:, :, -1] = has_heading
    return Motion(np.clip(steps, -6, 6, out=steps), position, velocity, unit, has_heading)


def _resample(when: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Positions (m, STEPS * TICKS + 1) at ticks -20 to 0, between fixes `where` at ticks `when`, both (m, depth)."""
    ues, depth = when.shape
    ticks = np.arange(-STEPS * TICKS, 1)
    # Count each UE's fixes up to each tick, which finds the pair of fixes around it without a search.
    first_tick = np.maximum(np.ceil(when) - ticks[0], 0).astype(np.intp) + len(ticks) * np.arange(ues)[:, None]
    passed = np.bincount(first_tick.ravel(), minlength=ues * len(ticks)).reshape(ues, -1).cumsum(axis=1)
    before = np.clip(passed - 1, 0, depth - 2) + depth * np.arange(ues)[:, None]
    start, origin = when.take(before), where.take(before)
    share = np.clip((ticks - start) / np.maximum(when.take(before + 1) - start, 1e-9), 0, 1)
    return origin + share * (where.take(before + 1) - origin)
