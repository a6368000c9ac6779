"""Released names."""

from sidecar.book.raw import BEYOND, Book, Side
from sidecar.released.constructors import Level

__all__ = ["BEYOND", "Book", "Level", "Side"]
