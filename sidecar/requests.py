"""Everything that comes out of the engine for its clients: requests, and a status that they may read.

A request is repeated for as long as it is wanted, unless it says otherwise.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

from sidecar.events import INDEXER, NODE


@dataclass(frozen=True, slots=True)
class Resync:
    """Close this connection and make it again."""

    source: str
    connection: int
    reason: str  # a label of dydx_stream_reconnects_total
    detail: str


@dataclass(frozen=True, slots=True)
class Resubscribe:
    """Get a fresh snapshot of one market."""

    source: ClassVar[str] = INDEXER
    connection: int
    market: str


@dataclass(frozen=True, slots=True)
class Unsubscribe:
    """A snapshot has come of a market that is not watched, and it holds a place on its connection. Made once."""

    source: ClassVar[str] = INDEXER
    connection: int
    market: str


@dataclass(frozen=True, slots=True)
class Retry:
    """The Indexer sent this error: ask again for whichever subscription it is about. Made once."""

    source: ClassVar[str] = INDEXER
    connection: int
    error: dict[str, Any]


@dataclass(frozen=True, slots=True)
class AskHeight:
    """Ask REST for the latest block, and answer with a Block event. Made once each time that it is due."""

    source: ClassVar[str] = INDEXER


@dataclass(frozen=True, slots=True)
class AuditOrder:
    """Ask the chain for this stateful order, and answer with an OrderAnswer event whatever happens. Made once."""

    source: ClassVar[str] = NODE
    order_id: bytes
    asked_at: float


@dataclass(frozen=True, slots=True)
class AuditBook:
    """Ask REST for this book, and answer with a BookAnswer event whatever happens. Made once."""

    source: ClassVar[str] = INDEXER
    market: str
    asked_at: float


Request = AuditOrder | AuditBook | Resync | Resubscribe | Unsubscribe | Retry | AskHeight


@dataclass(frozen=True, slots=True)
class Status:
    """One connection, as the engine sees it at this moment."""

    open: bool
    halted: bool  # its source's chain has stopped
    synced: frozenset[str]  # the markets that it has a snapshot of
    has_snapshot: bool
    heartbeat: bool = False  # on the Indexer: it is subscribed to the block height
    holds: str = ""  # on the node: its books, in words
