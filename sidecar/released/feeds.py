"""Attributes that the feeds had in earlier releases."""

from functools import cached_property

from sidecar.released.audits import BookAudit, Phantoms


class ReleasedIndexerFeed:
    @cached_property
    def audit(self) -> BookAudit:
        return BookAudit(self)

    @cached_property
    def phantoms(self) -> Phantoms:
        return Phantoms(self)
