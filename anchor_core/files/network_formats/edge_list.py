"""Lists of links: `from to` or `from to latency` rows, a table with named columns, and NetworkX's `write_edgelist`."""

from __future__ import annotations

import contextlib
import functools
import itertools
import re
from collections.abc import Sequence

from anchor_core.errors import InputError
from anchor_core.files.columns import END_NAMES, LINK_ROLES, Columns, Stated, described, overlaid, wanted
from anchor_core.files.gaps import Gaps
from anchor_core.files.streams import Source
from anchor_core.files.tables import Table
from anchor_core.geometry.distances import parts
from anchor_core.geometry.sizes import MAX_LINKS
from anchor_core.graphs.graph import Attributes, Graph, GraphOptions, from_networkx
from anchor_core.graphs.latencies import LATENCY_NAME, WEIGHT_NAME
from anchor_core.text.fields import MISSING, POSITION_NAMES, find_columns, identifier, is_number, number, plain_name

_EXPECTED = "rows of `from to latency`, or a header that names source and target; --topology-columns names others"
_WITH_DICTIONARY = re.compile(rb"(#.*\n)*\S+ \S+ \{.*\}\s*\n")


def recognises(source: Source, options: GraphOptions) -> bool:
    """Three numbers to a row may be `from to latency` as well as `id x y`. The ids tell, or the user must."""
    if options.columns:
        return bool(options.columns.keys() & LINK_ROLES)
    if _WITH_DICTIONARY.match(source.head + b"\n"):
        return True
    try:
        table = _table(source, {})
        rows = [[plain_name(field) for field in row] for _, row in itertools.islice(table.rows(), MAX_LINKS)]
    except InputError:
        return False
    if table.titles:
        # A station list may have such columns too, or a title such as "From A to B".
        joined = len(rows) < 2 or len({row[table.columns[end]] for row in rows for end in END_NAMES}) < 2 * len(rows)
        return joined and len(find_columns(table.titles, POSITION_NAMES)) < 2
    if any(len(row) != table.width for row in table.sample) or not all(is_number(x) for row in rows for x in row[2:3]):
        return False
    firsts, seconds = {row[0] for row in rows}, {row[1] for row in rows}
    names = firsts | seconds
    shared = len(firsts & seconds) >= len(seconds) / 2
    counted = all(map(str.isdecimal, names)) and max(map(int, names)) <= 2 * len(names)
    connected = len(parts(names, rows)) == 1
    if table.width == 2 or not any(map(is_number, seconds)):
        return len(rows) > 1 and bool(firsts & seconds or connected or counted)
    if len(firsts) < len(rows):  # As stations they would be duplicates.
        return shared or (counted and connected)
    if len(rows) > 1 and connected and (shared or counted) and all(row[0] != row[1] for row in rows):
        raise InputError(
            f"{source.name}: its rows could be links, `from to latency`, as well as stations, `id x y`; "
            "say which with --topology-columns source=1,target=2,latency=3 or --topology-columns id=1,x=2,y=3"
        )
    return False


def read(source: Source, options: GraphOptions) -> Graph:
    if _WITH_DICTIONARY.match(source.head + b"\n"):
        return _with_latency(_read_dictionaries(source), options)
    table = _table(source, {role: column for role, column in options.columns.items() if role in LINK_ROLES})
    table.closed |= not options.columns
    # Any column may become the latency, so numbers are read by the same rules in all of them.
    used = re.compile(f"{LATENCY_NAME.pattern}|{WEIGHT_NAME.pattern}", re.IGNORECASE)
    chosen = (options.latency_attribute or "").lower()
    others = [i for i in range(table.width) if i not in (table.columns["source"], table.columns["target"])]
    comma, gaps, links = table.writes_commas(others), Gaps("station at one end"), []
    for line, fields in table.rows():
        if any(fields[table.columns[end]] in ("", "NaN", "nan", "#N/A", "NULL") for end in END_NAMES):
            gaps.add(f"{source.name}, line {line}")
            continue
        link: Attributes = {}
        for i, title, text in zip(itertools.count(), table.titles, fields):
            try:
                if text.lower() not in MISSING:
                    link[title] = number(text, comma) if i in others and is_number(text) else text
            except ValueError as error:
                if title.lower() == chosen or (used.search(title) and not chosen and not options.latency_from):
                    raise table.error(line, f"{title} {error}") from None
                link[title] = text
        for role in table.columns.keys() & {"latency", "bandwidth"}:
            if role == "latency" or fields[table.columns[role]]:
                link[role] = table.value(line, fields, role, number, comma)
        a, b = (table.value(line, fields, end, identifier) for end in END_NAMES)
        links.append((a, b, link))
    gaps.settle(len(links) + gaps.count)
    same = _stations_by_spelling(source, [name for link in links for name in link[:2]])
    links = [(same[a], same[b], link) for a, b, link in links]
    nodes: dict[str, Attributes] = {name: {} for link in links for name in link[:2]}
    below = {name for link in links[1:] for name in link[:2]}
    counts = str(len(below)), str(len(links) - 1)  # As the first line of OR-Library's files has them.
    if not table.titles and len(links) > 2 and links[0][:2] == counts and counts[1] not in below:
        raise table.error(table.skip + 1, "this looks like the numbers of nodes and links, and not a link; remove it")
    return _with_latency(Graph("edge list", {}, nodes, links, described(table.columns, table.titles)), options)


def _stations_by_spelling(source: Source, names: list[str]) -> dict[str, str]:
    """If a name has two spellings, all take the plain one. Other near misses may be meant, so the user must say."""
    respelt = len(set(map(plain_name, names))) < len(set(names))
    same = {name: plain_name(name) if respelt else name for name in names}
    seen: dict[str, str] = {}
    for name in sorted(set(same.values())):
        loose = " ".join(name.casefold().replace("\u2019", "'").split())
        if len(name) > 3 and (other := seen.setdefault(loose, name)) != name:
            raise InputError(f"{source.name}: {other!r} and {name!r} seem to be one station; spell it one way")
    return same


def _read_dictionaries(source: Source) -> Graph:
    import networkx as nx

    try:
        graph = nx.parse_edgelist(source.text().splitlines(), create_using=nx.MultiGraph)
    except (TypeError, ValueError) as error:
        raise InputError(f"{source.name}: not NetworkX's edge list ({error}); correct it") from None
    return from_networkx(graph, "edge list")


def _with_latency(graph: Graph, options: GraphOptions) -> Graph:
    """A list's one column that is named like a latency, or else like a weight, is the latency."""
    keys = {key for _, _, link in graph.links or () for key in link}
    named = list(filter(LATENCY_NAME.search, keys)) or list(filter(WEIGHT_NAME.search, keys))
    if "latency" in graph.columns or len(named) != 1 or options.latency_attribute or options.latency_from:
        return graph
    links = [(a, b, {**link, "latency": link.get(named[0])}) for a, b, link in graph.links or ()]
    return graph._replace(links=links, columns={**graph.columns, "latency": named[0]})


def _table(source: Source, stated: Stated) -> Table:
    def header(fields: Sequence[str]) -> Columns | None:
        found = find_columns(fields, {**END_NAMES, "bandwidth": ("bandwidth",)})
        columns = overlaid(found, stated, fields, titled=True)
        named = found.keys() >= END_NAMES.keys() or not all(map(str.isdecimal, stated.values()))
        is_row = any(map(is_number, fields)) or sorted(map(str.lower, fields)) == ["a", "b"]
        return columns if columns and columns.keys() >= END_NAMES.keys() and named and not is_row else None

    def bare(least: int, fields: Sequence[str]) -> Columns | None:
        by_place = dict(zip(LINK_ROLES[: 2 if stated else 3], range(len(fields))))
        columns = overlaid(by_place, stated, fields, titled=False) if len(fields) >= least else None
        if not columns or not columns.keys() >= END_NAMES.keys() or fields[0].startswith(("#", "%")):
            return None
        return columns if all(is_number(fields[i]) for role, i in columns.items() if role not in END_NAMES) else None

    expected = wanted(stated, "--topology-columns", _EXPECTED)
    with contextlib.suppress(InputError):  # Wide rows first, since a title of two words would pass for a link.
        return Table(source, header, functools.partial(bare, 3), expected, any_header=bool(stated))
    return Table(source, header, functools.partial(bare, 2), expected, any_header=bool(stated))
