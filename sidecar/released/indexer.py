"""Attributes that the Indexer's feed had in earlier releases."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from sidecar.released.audits import BookAudit, Phantoms


class ReleasedIndexerFeed:
    on_error: Callable[[int, dict[str, Any]], None] = staticmethod(lambda connection, frame: None)

    @cached_property
    def audit(self) -> BookAudit:
        return BookAudit(self)

    @cached_property
    def phantoms(self) -> Phantoms:
        return Phantoms(self)
