"""Fit the LSTM with torch. Nothing else in the package imports torch."""

from __future__ import annotations

from typing import Callable

import numpy as np
import torch

from anchor_core.mobility import places
from anchor_core.mobility.examples import Roughness, Survey, examples
from anchor_core.mobility.lstm import INPUTS, REACHES, UNITS, Model, inputs
from anchor_core.mobility.trips import Trips

_BATCH = 256
_LEARNING_RATE = 6e-3
_WEIGHT_DECAY = 0.05
_EPOCH_EXAMPLES = 200_000
_REACH_WEIGHTS = np.where(REACHES == 1, 1.0, 0.15).astype(np.float32)
_PLACES_HIDDEN = 0.15  # The share of examples shown as if off the map, so that the model works there too.


class Network(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.lstm = torch.nn.LSTM(INPUTS, UNITS, num_layers=2)
        self.head = torch.nn.Linear(UNITS, 2 * len(REACHES))

    def forward(self, sequence: torch.Tensor) -> torch.Tensor:
        return self.head(self.lstm(sequence)[0][-1])


def train(
    trips: Trips,
    horizon: float,
    *,
    epochs: int,
    seed: int = 0,
    learn_places: bool = True,
    roughness: Roughness | None = None,
    start: Model | None = None,
    on_epoch: Callable[[], object] | None = None,
) -> Model:
    """Fit a model, from the weights of `start` if given. `trips` must have samples at `horizon`."""
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    torch.set_num_threads(1)  # The batches are too small to share out, and the result then ignores the core count.
    samples = trips.samples(horizon)
    survey = Survey(trips, samples, horizon, rng) if learn_places else None
    network = Network()
    if start is not None:
        network.load_state_dict({name: torch.tensor(array) for name, array in start.weights.items()})
    size = min(len(samples), _EPOCH_EXAMPLES)
    batches = -(-size // _BATCH)
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=_WEIGHT_DECAY)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _LEARNING_RATE, total_steps=max(epochs * batches, 10))
    for _ in range(epochs):
        at = rng.choice(samples, size, replace=False)
        steps, keys, corrections = examples(trips, at, horizon, roughness or Roughness(), rng)
        local = np.zeros((size, places.FEATURES), np.float32)
        if survey is not None:
            local = survey.look_up(at, keys) * (rng.random((size, 1)) > _PLACES_HIDDEN)
        weights = torch.from_numpy(np.isfinite(corrections) * _REACH_WEIGHTS)
        targets = torch.view_as_real(torch.from_numpy(np.nan_to_num(corrections)))
        for first in range(0, size, _BATCH):
            batch = slice(first, first + _BATCH)
            outputs = network(torch.from_numpy(inputs(steps[:, batch], local[batch])))
            # Squared error up to 30 m/s: beyond it lie GPS glitches, which must not steer the fit.
            errors = torch.nn.functional.huber_loss(outputs.view(-1, len(REACHES), 2), targets[batch], "none", 3.0)
            loss = (errors.sum(dim=2) * weights[batch]).sum(dim=1).mean()
            optimiser.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            optimiser.step()
            schedule.step()
        if on_epoch is not None:
            on_epoch()
    trained = {name: tensor.numpy() for name, tensor in network.state_dict().items()}
    return Model(horizon, trained, survey.places if survey else places.Places.none())
