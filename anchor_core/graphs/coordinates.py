"""Where a graph's nodes are, in metres, and whether their coordinates can be believed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from anchor_core.errors import InputError, warn
from anchor_core.geometry.box import EARTH
from anchor_core.geometry.projection import Projection, fits_degrees
from anchor_core.graphs.graph import LENGTH_NAME, Graph, GraphOptions, number_in
from anchor_core.text.fields import POSITION_NAMES, find_columns, scale_of

# What yEd, Gephi and D3 write beside the x and y of a drawing.
_DRAWING_MARKS = ({"shape_type"}, {"r", "g", "b"}, {"vx", "vy"}, {"px", "py"})
_SCREEN_PIXELS = 4000
_ROOM_METRES = 5.0
_FAR_METRES, _FAR_TIMES = 100_000.0, 20.0  # A stray station is this far out, and this many times as far as most.


class Points(NamedTuple):
    """The coordinates, as written, of the nodes that have some."""

    of: dict[str, list[float]]
    named_degrees: bool


class Coordinates(NamedTuple):
    xy: np.ndarray | None  # (n, 2) metres
    projection: Projection | None
    reading: str  # how they were understood
    may_be_pixels: bool = False  # taken for metres, though they fit on a screen and are not round


def points_of(graph: Graph, options: GraphOptions) -> Points:
    points: dict[tuple[str, str], dict[str, list[float]]] = {("lon", "lat"): {}, ("x", "y"): {}}
    for name, node in graph.nodes.items():
        if isinstance(node.get("pos"), (list, tuple, np.ndarray)) and len(node["pos"]) >= 2:
            node = {"x": node["pos"][0], "y": node["pos"][1], **node}
        keys = list(node)
        found = find_columns(keys, POSITION_NAMES)
        for axes, known in points.items():
            if set(axes) <= set(found):
                known[name] = [_coordinate(node, keys[found[axis]], axis, name, options) for axis in axes]
        if found and not any(name in known for known in points.values()):
            raise InputError(f"station {name!r} has only {', '.join(found)}; give it x and y, or lat and lon")
    # Some files call a plane's axes lon and lat.
    plane = not all(EARTH.holds(*point) for point in points["lon", "lat"].values())
    if options.units == "pixels":
        return Points({} if plane else points["lon", "lat"], True)
    if options.units == "metres" and plane:
        return Points(points["x", "y"] or points["lon", "lat"], False)
    named = len(points["lon", "lat"]) >= len(points["x", "y"]) and not _centre(graph)
    return Points(points[("lon", "lat") if named else ("x", "y")], named)


def _coordinate(node: dict, key: str, axis: str, name: str, options: GraphOptions) -> float:
    return number_in(node, key, f"station {name!r}") * scale_of(key, axis, options.units, "set --topology-units")


def cropped(graph: Graph, points: Points, options: GraphOptions) -> Graph:
    """Drops the nodes outside the box. A node with no coordinates stays if it is linked to one inside."""
    if options.bbox is None or not points.of:
        return graph
    xy, centre = np.array(list(points.of.values())), _centre(graph)
    x, y = (centre.to_degrees(xy)[:, ::-1] if centre else xy).T
    inside = {name for name, held in zip(points.of, options.bbox.holds(x, y)) if held}
    if not inside:
        raise InputError(options.bbox.nothing_inside("station", x[0], y[0]))
    beside = {end for a, b, _ in graph.links or () if a in inside or b in inside for end in (a, b)}
    return graph.only(inside | (beside - points.of.keys()))


def locate(graph: Graph, points: Points, options: GraphOptions) -> Coordinates:
    """`graph` is connected, or has no links yet."""
    known = {name: points.of[name] for name in graph.nodes if name in points.of}
    if not known:
        return Coordinates(None, None, "none")
    if len(known) < len(graph.nodes):
        _place_by_neighbours(graph, known)
    xy = np.array([known[name] for name in graph.nodes])
    if centre := _centre(graph):
        return Coordinates(xy, centre, "degrees, as exported")
    units = "degrees" if points.named_degrees else options.units or graph.attributes.get("units")
    reading = "degrees, as the file says" if points.named_degrees else f"{units}, as stated"
    if guessed := units not in ("metres", "degrees"):
        units = _guess_units(graph, xy)
        reading = f"{units}, by their values"
    projection = None
    if units == "degrees":
        if not (fits := fits_degrees(xy)).all():
            i = int(fits.argmin())
            raise InputError(
                f"station {list(graph.nodes)[i]!r} at lon {xy[i, 0]}, lat {xy[i, 1]} is not on Earth; correct it, "
                "or if these are not degrees, set --topology-units metres or pixels"
            )
        projection = Projection.around(xy[:, 1], xy[:, 0])
    metres = projection.to_metres(xy[:, 1], xy[:, 0]) if projection else xy
    if not graph.exported and options.bbox is None:
        _check_strays(graph, xy, metres, options)
    on_screen = guessed and not projection and np.abs(xy).max() < _SCREEN_PIXELS and (xy % 10).any()
    return Coordinates(metres, projection, reading, bool(on_screen and not graph.columns.get("x")))


def _centre(graph: Graph) -> Projection | None:
    centre = graph.attributes.get("projection") if graph.exported else None
    if not centre:
        return None
    if not isinstance(centre, dict) or not {"lat", "lon"} <= set(centre):
        raise InputError('the projection must be {"lat": …, "lon": …}')
    return Projection(number_in(centre, "lat", "projection"), number_in(centre, "lon", "projection"))


def _guess_units(graph: Graph, xy: np.ndarray) -> str:
    """Metres, unless there is evidence of degrees. Made-up networks have round coordinates."""
    fits, fractional = fits_degrees(xy).all(), (xy * 2 % 1).any()
    if fractional and not fits and fits_degrees(xy[:, ::-1]).all() and np.ptp(xy, axis=0).max() < 5:
        raise InputError(
            "x and y look like latitude and longitude; name the columns lat and lon, in a header or with "
            "--topology-columns, or set --topology-units metres"
        )
    if _is_drawing(graph, xy):
        raise InputError(
            "x and y look like a drawing's pixels, and not like places; "
            "set --topology-units pixels to ignore them, or metres or degrees if they are places"
        )
    if not (fits and fractional):
        return "metres"
    index, links = {name: i for i, name in enumerate(graph.nodes)}, graph.links or []
    ends = [index[a] for a, _, _ in links], [index[b] for _, b, _ in links]
    globe = Projection.around(xy[:, 1], xy[:, 0])
    a, b = (globe.to_metres(xy[:, 1], xy[:, 0])[end] for end in ends)
    for key in filter(LENGTH_NAME.search, links[0][2] if links else ()):
        lengths = [link.get(key) for _, _, link in links]
        if lengths_agree(lengths, np.hypot(*(xy[ends[0]] - xy[ends[1]]).T), units=(1,)):
            return "metres"
        if lengths_agree(lengths, globe.distance(a, b)):
            return "degrees"
    # As metres, a city's or a region's stations would all stand in one room, and far from their origin.
    if (span := np.ptp(xy, axis=0).max()) < _ROOM_METRES and np.abs(xy).max() > 5 * span:
        return "degrees"
    raise InputError(
        "x and y could be metres as well as longitude and latitude; "
        "say which with --topology-units metres or --topology-units degrees"
    )


def lengths_agree(lengths: Sequence[Any], metres: np.ndarray, units: Sequence[float] = (1, 1000)) -> bool:
    """Whether nine in ten links' stated lengths, in one of `units`, are the distances between their ends."""
    try:
        stated = np.array(lengths, dtype=float)
    except (TypeError, ValueError):
        return False
    return any(np.isclose(stated * unit, metres, rtol=0.1, atol=unit / 100).mean() >= 0.9 for unit in units)


def _is_drawing(graph: Graph, xy: np.ndarray) -> bool:
    marked = any(marks <= node.keys() for node in graph.nodes.values() for marks in _DRAWING_MARKS)
    laid_out = (xy * 2 % 1).any() and np.abs(xy).max() <= 1  # NetworkX's layouts fill the square from -1 to 1.
    return graph.links is not None and bool(marked or laid_out)


def _check_strays(graph: Graph, written: np.ndarray, xy: np.ndarray, options: GraphOptions) -> None:
    """A missing position is often saved as 0, 0, and a slip of the keyboard lands anywhere."""
    placed = written.any(axis=1)
    if len(xy) < 3 or placed.sum() < 2:
        return
    away = np.hypot(*(xy - np.median(xy[placed], axis=0)).T)
    usual = np.percentile(away[placed], 75, method="lower") or np.sort(away[placed])[1]
    at_zero = ~placed & (away > 5 * usual)
    far = away > _FAR_TIMES * usual
    strays = (at_zero | far & (far.sum() <= max(len(xy) / 20, 2))) & [name != options.core for name in graph.nodes]
    if not usual or not strays.any():
        return
    i = int((away * strays).argmax())
    others = f", with {strays.sum() - 1} more" * bool(strays.sum() > 1)
    message = (
        f"station {list(graph.nodes)[i]!r} at {written[i, 0]:g},{written[i, 1]:g} is {away[i] / 1000:,.0f} km from "
        f"the rest{others}; correct it, or give a --bbox that leaves it out or takes it in"
    )
    # A backbone may well reach one distant city.
    if away[i] > _FAR_METRES and (graph.links is None or at_zero[i]):
        raise InputError(message)
    elif away[i] > _FAR_METRES / 20:
        warn(message)


def _place_by_neighbours(graph: Graph, known: dict[str, list[float]]) -> None:
    """Backbone maps leave junctions and peers without coordinates: put each amid its neighbours."""
    missing = [name for name in graph.nodes if name not in known]
    warn(
        f"{len(missing)} of {len(graph.nodes)} stations, such as {missing[0]!r}, have no coordinates and are put amid "
        "their neighbours; if that is too many for latency from distance, use --latency-from hops"
    )
    while len(known) < len(graph.nodes):
        around: dict[str, list[list[float]]] = {}
        for a, b, _ in graph.links or ():
            for here, there in ((a, b), (b, a)):
                if here not in known and there in known:
                    around.setdefault(here, []).append(known[there])
        known.update({name: np.mean(points, axis=0).tolist() for name, points in around.items()})
