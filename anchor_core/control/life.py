"""A state machine as a table. `docs/architecture.md` draws each one, and a test holds the drawings to the tables."""

from __future__ import annotations

from collections.abc import Mapping
from enum import Enum
from typing import Generic, TypeVar

State = TypeVar("State", bound=Enum)


class IllegalTransition(Exception):
    """A bug: the code has tried a step that its table does not have."""


class Life(Generic[State]):
    """`transitions` maps each allowed (from, to) to when it happens."""

    def __init__(self, subject: str, transitions: Mapping[tuple[State, State], str]) -> None:
        self.subject, self.transitions = subject, transitions

    def step(self, old: State, new: State) -> State:
        """Use it as `thing.state = LIFE.step(thing.state, new)`."""
        if (old, new) not in self.transitions:
            raise IllegalTransition(f"a {self.subject} cannot go from {old.name} to {new.name}")
        return new
