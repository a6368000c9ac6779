"""Everything the engine can be told. A recording is these events with their times, and nothing else."""

from dataclasses import dataclass, field

from sidecar.markets import Listing

NODE = "node"
INDEXER = "indexer"


@dataclass(frozen=True, slots=True)
class Rules:
    """The settings that decide what counts as a fault. Times are seconds."""

    stall_after: float = 10.0
    grace_blocks: int = 2
    stale_after: float = 10.0
    resync_after: float = 120.0
    lag_blocks: int = 20
    phantom_after: float = 60.0
    max_orders: int | None = None  # None is limits.ORDERS
    # Questions a second. They are 0 unless a live run sets them, as nobody answers in others' recordings.
    node_audit_rate: float = 0.0
    indexer_audit_rate: float = 0.0


@dataclass(slots=True)
class Message:
    """One gRPC message or websocket frame, as received."""

    source: str
    connection: int
    data: bytes


@dataclass(slots=True)
class Tick:
    """Time passed. `wall` is the Unix time now: it dates incidents and never times anything."""

    wall: float


@dataclass(slots=True)
class Markets:
    """The markets to watch on a source from now on."""

    source: str
    listings: list[Listing]
    ahead: list[int] = field(default_factory=list)  # the node's pair ids that are subscribed to and not yet listed
    settled: list[Listing] = field(default_factory=list)  # those that the source lists, and that have no book any more


@dataclass(slots=True)
class Opened:
    source: str
    connection: int


@dataclass(slots=True)
class Closed:
    """A connection ended or could not be made, and will be tried again."""

    source: str
    connection: int
    reason: str
    detail: str


@dataclass(slots=True)
class Retired:
    """An Indexer connection has no markets left and will not be opened again."""

    connection: int


@dataclass(slots=True)
class Unsubscribed:
    """We gave up one Indexer market's subscription, to get a fresh snapshot of it."""

    market: str


@dataclass(slots=True)
class Block:
    """A source's latest block, learned by asking rather than from its stream."""

    source: str
    height: int
    time: float | None


@dataclass(frozen=True, slots=True)
class NodeInfo:
    """What the node says of itself. Both are empty if it does not say."""

    version: str = ""
    chain_id: str = ""


@dataclass(slots=True)
class OrderAnswer:
    """What the chain said to an AuditOrder request."""

    order_id: bytes
    asked_at: float
    result: str  # found, absent, unsupported or failed
    height: int = 0  # the one that answered; 0 if it did not say


@dataclass(slots=True)
class BookAnswer:
    """What REST said to an AuditBook request."""

    market: str
    asked_at: float
    levels: list[tuple[bool, int, int]] | None  # is a bid, price, size; None if it failed


@dataclass(slots=True)
class Omitted:
    """An Indexer connection delivered messages here that a filtered log leaves out. No live run has this."""

    connection: int


@dataclass(slots=True)
class Excused:
    """A log cannot show that this connection's silence is a stall. No live run has this."""

    source: str
    connection: int


@dataclass(slots=True)
class Stopped:
    """The sidecar is shutting down."""


Event = (
    Message
    | Tick
    | Markets
    | Opened
    | Closed
    | Retired
    | Unsubscribed
    | Block
    | NodeInfo
    | OrderAnswer
    | BookAnswer
    | Omitted
    | Excused
    | Stopped
)
