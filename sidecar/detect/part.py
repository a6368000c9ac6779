"""A stateful part of a feed. docs/architecture.md shows how to add one."""

from typing import Any

from sidecar.detect.market import Market


class Part:
    """A feed calls these on each of its `parts`, in order. A part overrides those that it needs.

    What a part saves is a dataclass that shares nothing mutable with it, because another thread encodes it; None
    saves nothing. It comes back as JSON, for typed_json.read. Counters are left out, so that a replay counts from
    zero. What has been counted is kept, so that it is not counted again.
    """

    def tick(self) -> None:
        """Time has passed."""

    def forget(self, market: Market) -> None:
        """This market is losing its sync. Its book is emptied next."""

    def unlist(self, market: Market) -> None:
        """This market is no longer watched."""

    def stop(self) -> None:
        """The sidecar is shutting down: finish any incident that is open."""

    def save(self) -> object:
        return None

    def restore(self, saved: Any) -> None:
        """Called before any restore_book."""

    def save_book(self, market: Market) -> object:
        """What the part holds about one synced market."""
        return None

    def restore_book(self, market: Market, saved: Any) -> None:
        pass
