"""Attributes that levels and orders had in earlier releases."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any


def _written_through(name: str) -> Callable[..., Any]:
    def method(self: "_Queue", *arguments: Any, **keywords: Any) -> Any:
        result = getattr(dict, name)(self, *arguments, **keywords)
        self.level.orders = self
        return result

    return method


class _Queue(dict[bytes, Any]):
    """A copy of a level's orders, which becomes its queue whenever it is changed."""

    level: "ReleasedLevel"


for _name in ("__setitem__", "__delitem__", "__ior__", "clear", "pop", "popitem", "setdefault", "update"):
    setattr(_Queue, _name, _written_through(_name))


class ReleasedLevel:
    __slots__ = ()

    @property
    def orders(self: Any) -> dict[bytes, Any]:
        queue = _Queue(({self.opener.key: self.opener} if self.opener else {}) | (self.later or {}))
        queue.level = self
        return queue

    @orders.setter
    def orders(self, orders: Mapping[bytes, Any]) -> None:
        level: Any = self
        level.opener, level.later = None, dict(orders) or None


class ReleasedOrders:
    @cached_property
    def overfilled(self) -> list[Any]:
        """It stays empty, as only a fill's own order shows an overfill."""
        return []
