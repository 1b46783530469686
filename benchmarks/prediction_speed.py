"""The LSTM's time and memory on one thread, against torch running only the bare network on the same fleet."""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import time
import tracemalloc

import numpy as np
import torch

from anchor_core.mobility.city import City
from anchor_core.mobility.lstm import INPUTS, read_model
from anchor_core.mobility.motion import STEPS
from anchor_core.mobility.tracks import Tracks
from anchor_core.mobility.training import Network


def cpu_seconds(function, *arguments):
    times = []
    for _ in range(5):
        start = time.process_time()
        function(*arguments)
        times.append(time.process_time() - start)
    return min(times)


def main():
    model, network = read_model(), Network()
    print("    UEs  seconds  µs per UE  ratio to torch  working MB")
    for ues in (10_500, 105_000):
        tracks, rows = Tracks(), np.arange(ues)
        for second in City(ues=ues).trace(25):
            tracks.add(second.ue, second.time, second.xy)
            rows = second.ue
        history = tracks.take(rows)
        ours = cpu_seconds(model, history, 5.0)
        with torch.no_grad():
            bare = cpu_seconds(network, torch.randn(STEPS, ues, INPUTS))
        tracemalloc.start()
        model(history, 5.0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{ues:7,}  {ours:7.3f}  {ours / ues * 1e6:9.1f}  {ours / bare:14.2f}  {peak / 1e6:10.1f}")


if __name__ == "__main__":
    main()
