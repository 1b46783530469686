"""The yardstick of the placement benchmarks: the paper's greedy in plain, dense, float64 NumPy."""

import numpy as np


def dense_greedy(topology, slot, anchors, weights=(0.5, 0.25, 0.25)):
    """The sites, ascending, and each group's site."""
    w1, w2, w3 = weights
    stations = len(topology.ids)
    count = slot.count / slot.count.sum()
    costs = topology.latency[slot.cell] * (w1 / topology.extent.diameter)
    costs += topology.latency[slot.anchor] * ((slot.anchor >= 0) * (w3 / topology.extent.diameter))[:, None]
    opening = np.full(stations, w2 / stations)
    opening[list(slot.deployed)] *= -0.1
    best, sites = np.full(len(count), np.inf), []
    for _ in range(anchors):
        total = count @ np.minimum(costs, best[:, None]) + opening
        site = int((total <= total.min() + 1e-12).argmax())
        sites.append(site)
        opening[site] = np.inf
        best = np.minimum(best, costs[:, site])
    sites = np.sort(sites)
    ties = costs[:, sites] <= best[:, None] + 1e-12
    stays = (ties & (sites == slot.anchor[:, None])).any(axis=1)
    return sites, np.where(stays, slot.anchor, sites[ties.argmax(axis=1)])
