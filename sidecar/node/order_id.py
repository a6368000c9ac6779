"""Released names that are defined in sidecar.book.order_id."""

from sidecar.book.order_id import describe, looks_right, pair_of

__all__ = ["describe", "looks_right", "pair_of"]
