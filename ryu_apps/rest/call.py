"""What a route's handler is given: one request, and the controller that it is for."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import NamedTuple

from webob import Request

from anchor_core.control.controller import Controller
from anchor_core.control.queries import Queries
from anchor_core.network.wiring import CORE, Wiring
from ryu_apps.monitoring.metrics import Metrics
from ryu_apps.rest import bodies
from ryu_apps.rest.guard import Application
from ryu_apps.rest.problems import Problem
from ryu_apps.rest.search import attached_ue
from ryu_apps.service import Service

_IMSI = re.compile(r"[0-9]{14,15}")


class Call(NamedTuple):
    service: Service
    metrics: Metrics
    request: Request
    arguments: tuple[str, ...]  # The path's variable parts.
    authorize: Callable[[], Application | None]  # Checks the token anew, since it may have been revoked meanwhile.

    @property
    def argument(self) -> str:
        return self.arguments[0]

    @property
    def queries(self) -> Queries:
        return self.service.whole_queries

    @property
    def wiring(self) -> Wiring:
        return self.service.wiring

    def change(self) -> Controller:
        """The controller, for a change that must be stored. Call it after the body has arrived, which takes time."""
        self.authorize()
        term = self.service.leading()
        if error := self.service.store_error:
            raise type(error)(str(error))
        return term.for_event()

    def parameter(self, name: str) -> str | None:
        """An empty one counts as absent."""
        values = self.request.GET.getall(name)
        if len(values) > 1:
            raise Problem(422, f"{name}: give it only once")
        return values[0] or None if values else None

    def only(self, *names: str) -> None:
        """A filter that is misspelt would otherwise match everything."""
        if unknown := sorted(set(self.request.GET).difference(names)):
            raise Problem(422, f"{unknown[0]}: there is no such parameter; there are {', '.join(names)}")

    def parsed(self, name: str, read: Callable[[str], str]) -> str:
        try:
            return read(text) if (text := self.parameter(name)) else ""
        except ValueError as error:
            raise Problem(422, f"{name}: {error}") from None

    def number(self, name: str, default: float, least: float, most: float) -> float:
        whole = isinstance(default, int)
        try:
            value = float(self.parameter(name) or default)
        except ValueError:
            value = math.nan
        if not least <= value <= most or (whole and not value.is_integer()):
            raise Problem(422, f"{name}: it must be a {'whole ' * whole}number from {least} to {most}")
        return value

    def ue(self) -> str:
        """The UE in the path, which must exist."""
        if (ue := attached_ue(self.queries, self.argument)) is None:
            raise Problem(404, f"ue: there is no UE {self.argument!r}")
        return ue

    def ue_to_pin(self) -> str:
        """The UE in the path, or the name that it will have when it attaches."""
        text = bodies.text(self.argument, "ue")
        if self.queries.is_pinned(text):
            return text
        return attached_ue(self.queries, text) or "imsi-" * bool(_IMSI.fullmatch(text)) + text

    def station(self, name: str, field: str, status: int = 404) -> int:
        """`field` is anchor, cell or site. The last must have a UPF."""
        index = CORE if name == "core" and field != "cell" else self.wiring.station.get(name)
        if index is None or (field == "site" and index not in self.wiring.sites):
            raise Problem(status, f"{field}: there is no such {field} as {name!r}; see /v1/topology")
        return index
