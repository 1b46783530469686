"""GeoJSON (RFC 7946), as QGIS and Overpass export masts: points are stations, and lines are links."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from anchor_core.errors import InputError
from anchor_core.files.columns import END_NAMES, ID_NAMES
from anchor_core.files.network_formats.ids import checked_links
from anchor_core.files.streams import Source
from anchor_core.geometry.projection import fits_degrees
from anchor_core.graphs.graph import Attributes, Graph, GraphOptions, node_name
from anchor_core.text.fields import POSITION_NAMES, column_name, find_columns

_DEPTHS = {"Point": 0, "MultiPoint": 1, "LineString": 1, "MultiLineString": 2, "Polygon": 2, "MultiPolygon": 3}
_POSITION_KEYS = {"pos", *(name for names in POSITION_NAMES.values() for name in names)}
_NEAR = 1e-6  # Degrees: a line that ends within 10 cm of a station ends at it.


def recognises(source: Source) -> bool:
    return source.head.startswith(b"{") and isinstance(source.json.get("features"), list)


def read(source: Source, options: GraphOptions) -> Graph:
    stations: list[tuple[Attributes, np.ndarray]] = []
    lines: list[tuple[Attributes, np.ndarray]] = []
    for number, feature in enumerate(source.json["features"], 1):
        try:
            kind, vertices = _geometry(feature["geometry"])
            own = {"id": feature["id"]} if "id" in feature else {}
            properties = {**own, **(feature.get("properties") or {})}
        except (TypeError, KeyError, ValueError, IndexError):
            raise InputError(f"{source.name}: feature {number} has no usable geometry; correct or remove it") from None
        if "Line" in kind:
            lines.append((properties, vertices[[0, -1]]))
        else:  # OpenStreetMap draws some towers as outlines.
            stations.append((properties, np.unique(vertices, axis=0).mean(axis=0)))
    if not stations:
        raise InputError(f"{source.name}: it has no points; export the stations' layer")
    xy = np.array([point for _, point in stations])
    key, ids = _ids(source, [properties for properties, _ in stations], options.columns.get("id"))
    axes = _axes(source, xy)
    nodes = {
        name: {
            **{key: value for key, value in properties.items() if column_name(key)[0] not in _POSITION_KEYS},
            **dict(zip(axes, point.tolist())),
        }
        for name, (properties, point) in zip(ids, stations)
    }
    links = checked_links(source.name, ids, [(*_ends(source, line, ids, xy), line[0]) for line in lines])
    return Graph("GeoJSON", {"units": "metres"}, nodes, links or None, {"id": key})


def _geometry(geometry: Any) -> tuple[str, np.ndarray]:
    """Its type, and its vertices (k, 2)."""
    vertices = [geometry["coordinates"]]
    for _ in range(_DEPTHS[geometry["type"]]):
        vertices = [inner for outer in vertices for inner in outer]
    found = np.array([(x, y) for x, y, *_ in vertices], dtype=float)
    if not len(found) or not np.isfinite(found).all() or (geometry["type"] == "MultiPoint" and len(found) > 1):
        raise ValueError
    return geometry["type"], found


def _ids(source: Source, stations: list[Attributes], stated: str | None) -> tuple[str, list[str]]:
    """The first property that names every station differently, or else their numbers."""
    keys = list(dict.fromkeys(key for properties in stations for key in properties))
    known = [key for name in (*ID_NAMES, "osmid", "fid", "ref") for key in keys if column_name(key)[0] == name]
    for key in [stated] if stated else known:
        ids = [node_name(properties[key]) for properties in stations if properties.get(key) not in (None, "")]
        if len(set(ids)) == len(stations):
            return key, ids
    if stated:
        raise InputError(f"{source.name}: {stated!r} does not name each station once; choose among {', '.join(keys)}")
    return "the point's number", [str(number) for number in range(1, len(stations) + 1)]


def _axes(source: Source, xy: np.ndarray) -> tuple[str, str]:
    """QGIS keeps a layer's projection, and names it in `crs`."""
    crs = str(source.json.get("crs") or "")
    if re.search(r"\b(3857|900913)\b", crs):
        raise InputError(f"{source.name}: Web Mercator's metres are not true ones; export the layer as EPSG:4326")
    return ("x", "y") if crs and not fits_degrees(xy).any() else ("lon", "lat")


def _ends(source: Source, line: tuple[Attributes, np.ndarray], ids: list[str], xy: np.ndarray) -> tuple[str, str]:
    properties, ends = line
    values, named = list(properties.values()), find_columns(list(properties), END_NAMES)
    if len(named) == 2:
        return node_name(values[named["source"]]), node_name(values[named["target"]])
    gaps = np.abs(xy - ends[:, None]).max(axis=2)
    if gaps.min(axis=1).max() > _NEAR:
        x, y = ends[gaps.min(axis=1).argmax()]
        raise InputError(
            f"{source.name}: a line ends at {x},{y}, where no station is; "
            "give it the properties source and target, or export the points alone"
        )
    return ids[gaps[0].argmin()], ids[gaps[1].argmin()]
