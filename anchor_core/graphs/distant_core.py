"""Makes an operator's kind of network out of a list of stations: switching delays, and a core far from the edge."""

from __future__ import annotations

import numpy as np

from anchor_core.errors import InputError
from anchor_core.topology import Topology

DATA_CENTRE = "data-centre"


def with_link_overhead(topology: Topology, overhead: float) -> Topology:
    slower = topology.with_links((i, j, latency + overhead) for i, j, latency in topology.links)
    slower.reading["latency"] = f"{topology.reading.get('latency', 'as given')}, plus {overhead:g} for each link"
    return slower


def with_distant_core(topology: Topology, distance: float) -> Topology:
    """The core moves to a new station, which is neither a cell nor a site, and is linked to the one where it was."""
    if DATA_CENTRE in topology.index:
        raise InputError(f"the network has a station {DATA_CENTRE!r} already; change the latency of its link instead")
    ids, gate = np.array(topology.ids), topology.core_index
    return Topology(
        [*topology.ids, DATA_CENTRE],
        [*topology.links, (gate, len(ids), distance)],
        xy=None if topology.xy is None else [*topology.xy, topology.xy[gate]],
        projection=topology.projection,
        core=DATA_CENTRE,
        sites=ids[topology.is_site].tolist(),
        cells=ids[topology.is_cell].tolist(),
        bandwidth=topology.bandwidth,
        site_capacity=[*topology.site_capacity, np.inf],
        site_throughput=[*topology.site_throughput, np.inf],
        reading={**topology.reading, "core": f"{DATA_CENTRE}, {distance:g} from station {topology.core}"},
    )
