"""Released names."""

from sidecar.released.rest_book import Differences, compare

__all__ = ["Differences", "compare"]
