"""Released names."""

from sidecar.book.resting import BUY, SELL, Change, Fill, Orders, Place, Remove
from sidecar.released.constructors import Order

__all__ = ["BUY", "SELL", "Change", "Fill", "Order", "Orders", "Place", "Remove"]
