"""Attributes that levels and orders had in earlier releases."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any


def _written_through(name: str) -> Callable[..., Any]:
    def method(self: "_Queue", *arguments: Any, **keywords: Any) -> Any:
        result = getattr(dict, name)(self, *arguments, **keywords)
        setattr(self.level, self.name, self)
        return result

    return method


class _Queue(dict[bytes, Any]):
    """A copy of a level's orders, which becomes its queue whenever it is changed."""

    def __init__(self, level: "ReleasedLevel", name: str, orders: list[Any]) -> None:
        super().__init__((order.key, order) for order in orders)
        self.level, self.name = level, name


for _name in ("__setitem__", "__delitem__", "__ior__", "clear", "pop", "popitem", "setdefault", "update"):
    setattr(_Queue, _name, _written_through(_name))


class ReleasedLevel:
    __slots__ = ()

    @property
    def orders(self: Any) -> dict[bytes, Any]:
        return _Queue(self, "orders", self.front(None))

    @orders.setter
    def orders(self, orders: Mapping[bytes, Any]) -> None:
        level: Any = self
        level.empty()
        for order in orders.values():
            order.ahead = order.behind = None
            level.append(order)

    @property
    def later(self: Any) -> dict[bytes, Any] | None:
        """Its orders but the `opener`."""
        return _Queue(self, "later", [each for each in self.front(None) if each is not self.opener]) or None

    @later.setter
    def later(self, orders: Mapping[bytes, Any] | None) -> None:
        level: Any = self
        self.orders = ({level.opener.key: level.opener} if level.opener else {}) | dict(orders or {})


class ReleasedOrders:
    @cached_property
    def overfilled(self) -> list[Any]:
        """It stays empty, as only a fill's own order shows an overfill."""
        return []
