"""Which anchors a session is permitted: those of its policy, less the UPFs that are listed for other DNNs only."""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from typing import Any

from anchor_core.control.owner import Context
from anchor_core.control.policies import Policy
from anchor_core.errors import Conflict
from anchor_core.network.wiring import CORE
from anchor_core.pfcp.data_network import DataNetwork

_ONLY_THE_CORE = frozenset({CORE})


class Permits:
    def __init__(self, context: Context, meta: Mapping[str, Any]) -> None:
        self._outbox, self._wiring = context.outbox, context.wiring
        self.policies = [Policy(tuple(anchors), *matches) for anchors, *matches in meta.get("policies", ())]
        self._matcher = lru_cache(maxsize=1024)(self._compile)
        self._sites = lru_cache(maxsize=4096)(self._intersect)

    def of(self, ue: str, network: DataNetwork) -> frozenset[int] | None:
        """None if every anchor is."""
        return self._sites(self.policy_for(ue, network), network.dnn)

    def policy_for(self, ue: str, network: DataNetwork) -> int | None:
        """Its place in the list."""
        found = self._matcher(network).match(ue) if self.policies else None
        return int(found.lastgroup[1:]) if found and found.lastgroup else None

    def replace(self, policies: Sequence[Policy], drained: Collection[int]) -> None:
        if (place := self._left_without_a_site(policies, drained)) is not None:
            raise Conflict(f"policies[{place}].anchors: each of its sites is drained; end a drain first")
        self.policies = list(policies)
        self._outbox.store("meta", "policies", self.policies)
        self.refresh()

    def check_drain(self, drained: Collection[int]) -> None:
        if (place := self._left_without_a_site(self.policies, drained)) is not None:
            raise Conflict(f"site: it is the last anchor of policy {place + 1}; give that policy another first")

    def check_removal(self, sites: Collection[str]) -> None:
        for place, policy in enumerate(self.policies):
            if named := [name for name in policy.anchors if name in sites]:
                raise Conflict(
                    f"the site {named[0]} would be removed, but policy {place + 1} names it: change that first"
                )

    def refresh(self) -> None:
        self._matcher.cache_clear()
        self._sites.cache_clear()

    def _left_without_a_site(self, policies: Sequence[Policy], drained: Collection[int]) -> int | None:
        named = enumerate(map(self._named_by, policies))
        return next((place for place, sites in named if sites and sites.issubset(drained)), None)

    def _named_by(self, policy: Policy) -> frozenset[int]:
        """A site may have left the inventory while the controller was stopped."""
        sites = self._wiring.site_named
        return frozenset(sites[name] for name in policy.anchors if name in sites)

    def _compile(self, network: DataNetwork) -> re.Pattern[str]:
        """One pattern for the UEs' names, with a group for each policy that matches this network."""
        fitting = [(i, one) for i, one in enumerate(self.policies) if network.is_within(one.dnn, one.snssai)]
        return re.compile("|".join(f"(?P<p{place}>{_name_pattern(one.ue)})" for place, one in fitting))

    def _intersect(self, place: int | None, dnn: str) -> frozenset[int] | None:
        sites = self._wiring.sites
        named = sites.keys() if place is None else self._named_by(self.policies[place])
        permitted = frozenset(site for site in named if not sites[site].dnns or dnn in sites[site].dnns)
        return None if place is None and len(permitted) == len(sites) else permitted or _ONLY_THE_CORE


def _name_pattern(ue: str) -> str:
    only_stars = re.sub(r"[?\[]", r"[\g<0>]", ue or "*")
    return "(?:imsi-)?" * ue[:1].isdigit() + fnmatch.translate(only_stars)
