"""Released names."""

from sidecar.indexer.judge import BUSY_BOOKS
from sidecar.indexer.looks import FEW
from sidecar.released.audits import Frozen

__all__ = ["BUSY_BOOKS", "FEW", "Frozen"]
