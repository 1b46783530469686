"""Each link's latency: from an attribute, from its length, or 1."""

from __future__ import annotations

import re

import numpy as np

from anchor_core.errors import InputError, warn
from anchor_core.graphs.coordinates import Coordinates, lengths_agree
from anchor_core.graphs.graph import LENGTH_NAME, Attributes, GraphOptions, number_in

FIBRE_METRES_PER_MS = 200_000.0
LATENCY_NAME = re.compile(
    r"laten[cz]|delay|rtt|(?<![a-z])(owd|ping)|^lat$|^(lat|time|lag)?[\W_]*[mu]s\W*$", re.IGNORECASE
)
WEIGHT_NAME = re.compile(r"^(weight|cost|metric|value|w)$", re.IGNORECASE)

Links = list[tuple[int, int, Attributes]]


def latencies(ids: list[str], links: Links, places: Coordinates, options: GraphOptions) -> tuple[list[float], str]:
    """A latency for each link, and where they came from."""
    attribute, rule = options.latency_attribute, options.latency_from
    if rule is None and (attribute or any("latency" in link for _, _, link in links)):
        key = (attribute or "latency").lower()
        for i, j, link in links:
            if key not in link:
                others = ", ".join(sorted(set(link) - {"source", "target"})) or "none"
                raise InputError(
                    f"link {ids[i]}–{ids[j]} has no {attribute or key!r} (its attributes: {others}); "
                    "add it, or use --latency-attribute NAME or --latency-from distance"
                )
        return [number_in(link, key, f"link {ids[i]}–{ids[j]}") for i, j, link in links], f"the links' {key}"
    xy, projection = places.xy, places.projection
    if xy is None and rule == "distance":
        raise InputError("latency from distance needs coordinates; give the nodes x and y, or lat and lon")
    if rule is None:
        rule = "hops" if xy is None else "distance"
        if xy is not None and links and not np.ptp(xy, axis=0).round(3).any():
            rule = "hops"
            warn("the coordinates name one place only, so each link counts 1; see --latency-from")
        elif places.may_be_pixels and links:
            warn("latency comes from x and y as metres, but they could be a drawing's pixels; see --topology-units")
    if xy is None or rule == "hops":
        _check_unused(links, None, options)
        return [1.0] * len(links), "1 for each link"
    a, b = xy[[i for i, _, _ in links]], xy[[j for _, j, _ in links]]
    metres = projection.distance(a, b) if projection else np.hypot(*(a - b).T)
    _check_unused(links, metres, options)
    return (metres / FIBRE_METRES_PER_MS).tolist(), "distance, as ms in fibre"


def _check_unused(links: Links, metres: np.ndarray | None, options: GraphOptions) -> None:
    """Latency is about to come from the links' `metres`, or else from hops: do the links have something better?"""
    if options.latency_from:
        return
    rule = "hops" if metres is None else "distance"
    keys = dict.fromkeys(key for _, _, link in links for key in link)
    for key in (key for key in keys if key != "lat" or "lon" not in keys):
        message = (
            f"the links have {key!r}, which is not used; choose --latency-attribute {key!r} or --latency-from {rule}"
        )
        varies = len({str(link.get(key)) for _, _, link in links}) > 1
        weighs = varies and WEIGHT_NAME.search(key)
        differs = LENGTH_NAME.search(key) and (
            varies if metres is None else not lengths_agree([link.get(key) for _, _, link in links], metres)
        )
        if LATENCY_NAME.search(key) or differs or (weighs and rule == "hops"):
            raise InputError(message)
        if weighs:
            warn(message)
