"""One fault of a run, as it happened."""

from __future__ import annotations

import random
import time
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Incident:
    """Times are Unix seconds. `facts` is what only this kind of fault can tell."""

    fault: str
    random: random.Random
    start: float = 0.0
    repaired: float | None = None
    facts: dict[str, Any] = field(default_factory=dict)

    def begin(self, **facts: Any) -> None:
        self.start = time.time()
        self.facts.update(facts)

    def note_time(self, name: str, when: float | None = None) -> None:
        self.facts[name] = round((when or time.time()) - self.start, 3)
