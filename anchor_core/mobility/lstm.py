"""The trained LSTM: its file, and inference in NumPy alone."""

from __future__ import annotations

import io
import os
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from anchor_core.errors import InputError
from anchor_core.mobility import motion, places
from anchor_core.mobility.places import Places
from anchor_core.mobility.tracks import History

VERSION = 1
DEFAULT_MODEL = Path(__file__).with_name("default_model.npz")
UNITS = 50
INPUTS = motion.FEATURES + places.FEATURES
# The network corrects constant velocity at each of these multiples of its horizon, so it serves any slot length.
REACHES = np.array([0.2, 0.5, 1.0, 2.0, 4.0, 12.0])
SHAPES = {  # Named and laid out as in torch.
    "lstm.weight_ih_l0": (4 * UNITS, INPUTS),
    "lstm.weight_ih_l1": (4 * UNITS, UNITS),
    **{f"lstm.weight_hh_l{layer}": (4 * UNITS, UNITS) for layer in (0, 1)},
    **{f"lstm.bias_{kind}_l{layer}": (4 * UNITS,) for kind in ("ih", "hh") for layer in (0, 1)},
    "head.weight": (2 * len(REACHES), UNITS),
    "head.bias": (2 * len(REACHES),),
}
_BLOCK = 1536  # UEs at a time: the work stays in the CPU's cache, and memory does not grow with the fleet.
_LARGEST_FILE_BYTES = 1 << 29
_SURPRISE = 10.0  # m/s. No correction is larger than this and the UE's own speed together.


class Model:
    """A predictor. It keeps nothing between calls, so threads may share it."""

    def __init__(self, horizon: float, weights: Mapping[str, np.ndarray], known_places: Places) -> None:
        self.horizon = horizon
        self.weights = {name: np.asarray(weights[name], np.float32) for name in SHAPES}
        self.places = known_places
        self._layers = [self._fuse(layer) for layer in (0, 1)]

    def __call__(self, history: History, horizon: float) -> np.ndarray:
        return self.path(history, [horizon])[0]

    def path(self, history: History, horizons: Sequence[float]) -> np.ndarray:
        """(horizons, m, 2) in metres. One pass of the network serves them all."""
        xy = np.repeat(history.last_xy[None], len(horizons), axis=0)
        moved = motion.predictable(history)
        for start in range(0, len(moved), _BLOCK):
            ues = moved[start : start + _BLOCK]
            position = self._predict(history[ues], np.array(horizons))
            xy[:, ues, 0], xy[:, ues, 1] = position.real, position.imag
        return xy

    def _predict(self, history: History, horizons: np.ndarray) -> np.ndarray:
        seen = motion.describe(history, self.horizon)
        sequence, has_clue = seen.steps, seen.has_heading
        if len(self.places.keys):
            local = self.places.look_up(places.place_keys(seen))
            sequence, has_clue = inputs(sequence, local), has_clue | local.any(axis=1)
        outputs = self.forward(sequence)
        blend = [np.interp(horizons / self.horizon, [0, *REACHES], row) for row in np.eye(len(REACHES) + 1)[1:]]
        correction = (motion.plane(outputs.reshape(len(history), -1, 2)) @ np.array(blend)).T
        correction *= has_clue  # With no clue to a direction, a parked UE stays parked.
        correction /= np.maximum(np.abs(correction * seen.unit) / (_SURPRISE + np.abs(seen.velocity)), 1)
        return seen.position + horizons[:, None] * (seen.velocity + correction * seen.unit)

    @np.errstate(over="ignore", under="ignore")  # An infinite divisor closes its gate, as it should.
    def forward(self, sequence: np.ndarray) -> np.ndarray:
        """The network's outputs (m, 2 × reaches) for `sequence` (steps, m, INPUTS).

        Inputs that are left off the end count as zero.
        """
        sequence = sequence.transpose(0, 2, 1)
        steps, given, ues = sequence.shape
        gates = np.empty((4 * UNITS, ues), np.float32)
        admit, retain, candidate, emit = gates.reshape(4, UNITS, ues)
        for weights in (np.delete(self._layers[0], slice(given, INPUTS), axis=1), self._layers[1]):
            stacked = np.zeros((weights.shape[1], ues), np.float32)  # The input, a 1 for the bias, the last output.
            stacked[-UNITS - 1] = 1
            memory = np.zeros((UNITS, ues), np.float32)  # Times -2.
            outputs = np.empty((steps, UNITS, ues), np.float32)
            for step in range(steps):
                stacked[: -UNITS - 1] = sequence[step]
                used = None if step else -UNITS
                np.exp(np.matmul(weights[:, :used], stacked[:used], out=gates), out=gates)
                gates += 1  # Each gate is now the reciprocal of its sigmoid.
                np.subtract(2, np.divide(4, candidate, out=candidate), out=candidate)
                memory /= retain
                memory += np.divide(candidate, admit, out=admit)
                np.add(np.exp(memory, out=admit), 1, out=admit)
                np.subtract(np.divide(2, admit, out=admit), 1, out=admit)
                stacked[-UNITS:] = np.divide(admit, emit, out=outputs[step])
            sequence = outputs
        return sequence[-1].T @ self.weights["head.weight"].T + self.weights["head.bias"]

    def _fuse(self, layer: int) -> np.ndarray:
        """One matrix per layer, scaled for one exp to serve all four gates. NumPy's tanh can be twice as slow.

        sigmoid(x) = 1 / (1 + exp(-x)), and tanh(x) = 2 sigmoid(2x) - 1.
        """
        own = {name[5:-3]: array for name, array in self.weights.items() if name.endswith(f"_l{layer}")}
        joined = np.column_stack([own["weight_ih"], own["bias_ih"] + own["bias_hh"], own["weight_hh"]])
        return joined * np.repeat(np.array([-1, -1, -2, -1], np.float32), UNITS)[:, None]

    def hedged(self, trust: float) -> Model:
        """The same model, making only the share `trust` of each correction to constant velocity."""
        scaled = {name: self.weights[name] * np.float32(trust) for name in ("head.weight", "head.bias")}
        return Model(self.horizon, {**self.weights, **scaled}, self.places)

    def to_bytes(self) -> bytes:
        arrays = {"version": VERSION, "horizon": self.horizon, **self.weights}
        arrays.update(place_keys=self.places.keys, place_values=self.places.values)
        buffer = io.BytesIO()
        np.savez_compressed(buffer, **arrays)  # type: ignore[arg-type]
        return buffer.getvalue()


def inputs(steps: np.ndarray, local: np.ndarray) -> np.ndarray:
    """(steps, m, INPUTS): the motion at each step, and at every step what is known of the present place."""
    return np.concatenate([steps, np.broadcast_to(local, (len(steps), *local.shape))], axis=2)


def read_model(path: str | os.PathLike[str] | None = None) -> Model:
    """The model at `path`, or the shipped one. The file holds arrays of numbers: nothing in it is ever run."""
    path = DEFAULT_MODEL if path is None else path
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _LARGEST_FILE_BYTES:
                raise ValueError("it is too large")
            arrays = {
                name[:-4]: np.lib.format.read_array(io.BytesIO(archive.read(name)), allow_pickle=False)
                for name in archive.namelist()
                if name.endswith(".npy")
            }
        version = int(arrays["version"])
        if version <= VERSION:
            return _model_from(arrays)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}; give a model made by `anchorctl train`") from error
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        MemoryError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path}: not a model, or damaged ({cause}); make one with `anchorctl train`") from error
    raise InputError(f"{path}: model format {version} is newer than this program's {VERSION}; upgrade ryu-anchor")


def _model_from(arrays: Mapping[str, np.ndarray]) -> Model:
    size = len(arrays["place_keys"])
    for name, shape in {**SHAPES, "horizon": (), "place_keys": (size,), "place_values": (size, 3)}.items():
        if arrays[name].shape != shape or arrays[name].dtype.kind not in "if" or not np.isfinite(arrays[name]).all():
            raise ValueError(f"{name} is not {shape} finite numbers")
    if arrays["horizon"] <= 0:
        raise ValueError("its horizon is not positive")
    known_places = Places(arrays["place_keys"].astype(np.int64), arrays["place_values"].astype(np.float32))
    return Model(float(arrays["horizon"]), arrays, known_places)
