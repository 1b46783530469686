"""Every subscription, by its application and by the UEs that it concerns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import msgspec

from anchor_core.control.commit import Outbox
from anchor_core.control.influence import Subscription
from anchor_core.errors import Conflict

MOST_FOR_ONE_UE = 64  # Each is sent a notification or two for every move. The same bounds those for every UE.


class Subscriptions:
    def __init__(self, outbox: Outbox, most: int, stored: Mapping[str, Any]) -> None:
        self._outbox, self._most = outbox, most
        self.by_id: dict[str, Subscription] = {}
        self._by_address: dict[bytes | None, dict[str, Subscription]] = {}
        for record in stored.values():
            self._index(msgspec.convert(record, Subscription))

    def put(self, subscription: Subscription) -> None:
        """Add it, or replace the one with its id."""
        if len(self._by_address.get(subscription.address, {}).keys() - {subscription.id}) >= MOST_FOR_ONE_UE:
            whom = "this address" if subscription.address else "any UE"
            raise Conflict(f"there are {MOST_FOR_ONE_UE} subscriptions for {whom} already; delete one that is not used")
        if subscription.id not in self.by_id and len(self.by_id) >= self._most:
            raise Conflict(f"there are {self._most} subscriptions already, as many as max_sessions; delete some")
        self.remove(subscription.id)
        self._index(subscription)
        self._outbox.store("subscription", subscription.id, subscription)

    def remove(self, name: str) -> None:
        if subscription := self.by_id.pop(name, None):
            del self._by_address[subscription.address][name]
            if not self._by_address[subscription.address]:
                del self._by_address[subscription.address]
            self._outbox.store("subscription", name, None)

    def concerning(self, addresses: Iterable[bytes]) -> list[Subscription]:
        return [one for address in (None, *addresses) for one in self._by_address.get(address, {}).values()]

    def _index(self, subscription: Subscription) -> None:
        self.by_id[subscription.id] = subscription
        self._by_address.setdefault(subscription.address, {})[subscription.id] = subscription
