"""Made-up drives over networks with latencies in milliseconds, and variations of such networks."""

import numpy as np

from anchor_core.placement.settings import PlanSettings
from anchor_core.simulation.rounds import Round
from anchor_core.simulation.run import Player
from anchor_core.topology import Topology


def rounds_of(cells):
    """`cells` is (slots, UEs), with -1 where a UE is absent. Each is predicted to stay in its cell."""
    cells, played = np.array(cells).reshape(len(cells), -1), []
    for slot, (old, new) in enumerate(zip([np.full(cells.shape[1], -1), *cells], cells)):
        before = np.where(old >= 0, (old >= 0).cumsum() - 1, -1)[new >= 0]
        played.append(Round(slot, 5.0 * slot, old[old >= 0], new[new >= 0], before))
    return played


def drive(topology, cells, anchors, react=True, **settings):
    """The columns of `simulate --out`, with each slot's `cells` and `anchors` by UE, and every UE's `latency`."""
    first, *others = rounds_of(cells)
    player, records = Player(topology, PlanSettings(anchors, deadline=60, **settings), first, react), []
    for each in others:
        record, anchor = player.play(each), player.fleet.anchor
        latency = topology.latency[each.cells, np.where(anchor < 0, topology.core_index, anchor)]
        records.append({**record, "cells": each.cells, "anchors": anchor.tolist(), "latency": latency})
    return {name: [record[name] for record in records] for name in records[0]}


class RandomNetwork:
    """Cells on a random tree with some more links, of which some are sites, and UEs that roam, come and go."""

    def __init__(self, seed, slots=25):
        rng = np.random.default_rng(seed)
        self.size = size = int(rng.integers(5, 14))
        pairs = {(int(rng.integers(i)), i) for i in range(1, size)}
        pairs |= {(int(min(pair)), int(max(pair))) for pair in rng.integers(size, size=(2, 2)) if pair[0] != pair[1]}
        lengths = [[1.0], [0.1, 0.2, 0.3], rng.uniform(0.5, 1.5, 50).round(3)][rng.integers(3)]
        self.links = [(i, j, float(rng.choice(lengths))) for i, j in sorted(pairs)]
        self.xy = rng.uniform(0, 5000, (size, 2))
        self.sites = sorted(rng.choice(size, rng.integers(4, size + 1), replace=False).tolist())
        self.anchors = int(rng.integers(1, 4))
        ues = int(rng.choice([1, 3, 20]))
        cell, present, cells = rng.integers(size, size=ues), np.arange(ues) < 1, []
        for _ in range(slots):
            cells.append(np.where(present, cell, -1))
            cell = np.where(rng.random(ues) < 0.12, rng.integers(size, size=ues), cell)
            present = (rng.random(ues) < np.where(present, 0.97, 0.4)) | (np.arange(ues) < 1)
        self.cells = np.array(cells)

    def topology(self, core=40.0, idle=0, split=False, remote=None, unit=1.0):
        """With `idle` switches far off, the first link `split` in six, or a `remote` "cell" or "site" that is both."""
        names, links = [str(i) for i in range(self.size)], list(self.links)
        cells, sites = list(names), [str(site) for site in self.sites]

        def add(name, to, latency):
            names.append(name)
            links.append((to, len(names) - 1, latency))
            return len(names) - 1

        add("dc", 0, core)
        for number in range(idle):
            add(f"idle{number}", number % self.size, 3.0 + number)
        if split:
            at, end, latency = links.pop(0)
            for number in range(5):
                at = add(f"repeater{number}", at, latency / 6)
            links.append((at, end, latency / 6))
        if remote:
            add("remote", 1, 200.0)
            cells, sites = [*cells, "remote"], sites + ["remote"] * (remote == "site")
        xy = [*self.xy, *[(1e5 + 1e3 * core, 1e4 * i) for i in range(len(names) - self.size)]]
        links = [(i, j, latency * unit) for i, j, latency in links]
        return Topology(names, links, xy=xy, core="dc", cells=cells, sites=sites)
