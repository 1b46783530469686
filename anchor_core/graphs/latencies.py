"""Each link's latency: from an attribute, from its length, or 1."""

from __future__ import annotations

import re

import numpy as np

from anchor_core.errors import InputError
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
    xy, projection, metres = places.xy, places.projection, None
    if xy is None and rule == "distance":
        raise InputError("latency from distance needs coordinates; give the nodes x and y, or lat and lon")
    if xy is not None and rule != "hops":
        a, b = xy[[i for i, _, _ in links]], xy[[j for _, j, _ in links]]
        metres = projection.distance(a, b) if projection else np.hypot(*(a - b).T)
    if rule is None and links:
        _check_default(links, metres, places)
    if metres is None:
        return [1.0] * len(links), "1 for each link"
    return (metres / FIBRE_METRES_PER_MS).tolist(), "distance, as ms in fibre"


def _check_default(links: Links, metres: np.ndarray | None, places: Coordinates) -> None:
    """Latency is about to come from the links' `metres`, or else from hops. This refuses that if it is in doubt."""
    keys, confirmed = dict.fromkeys(key for _, _, link in links for key in link), False
    for key in (key for key in keys if key != "lat" or "lon" not in keys):
        values, is_length = [link.get(key) for _, _, link in links], LENGTH_NAME.search(key)
        counts = (is_length or WEIGHT_NAME.search(key)) and len(set(map(str, values))) > 1
        if metres is not None and (is_length or counts):
            counts = not lengths_agree(values, metres)
            confirmed |= not counts
        if counts or LATENCY_NAME.search(key):
            cure = f"choose --latency-attribute {key!r} or --latency-from {'hops' if metres is None else 'distance'}"
            raise InputError(f"the links have {key!r}, which is not used; {cure}")
    if metres is not None and not metres.round(3).any():
        raise InputError("the coordinates name one place only; give the links a latency, or use --latency-from hops")
    if places.may_be_pixels and not confirmed:
        raise InputError(
            "latency would come from x and y, which could be a drawing's pixels as well as metres; "
            "say which with --topology-units metres or --topology-units pixels"
        )
