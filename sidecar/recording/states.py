"""The two frames of a checkpoint. They hold `parts`; the fields marked as format 1's are read and never written."""

from dataclasses import dataclass, field
from typing import Any

from sidecar.detect.block_time import BlockTime
from sidecar.detect.crossing import Mark
from sidecar.detect.quiet import Quiet
from sidecar.detect.stalls import Progress, Stream
from sidecar.incidents.incident import Incident
from sidecar.indexer.ids import Ids
from sidecar.markets import Listing


@dataclass(slots=True)
class NodeState:
    """Format 1's."""

    offset: int
    layouts: str
    has_snapshot: bool
    evicted: list[bytes]
    evicted_in_silence: bool
    block_time: BlockTime
    quiet: Quiet


@dataclass(slots=True)
class SideState:
    """Format 1's."""

    prices: list[int]
    sizes: list[int]
    offsets: list[int]
    marks: list[tuple[int, Mark]]  # by price
    order_ids: list[bytes]
    order_prices: list[int]
    quantums: list[int]
    filled: list[int]
    good_til_blocks: list[int]
    good_til_times: list[int]


@dataclass(slots=True)
class SourceState:
    source: str
    wall_offset: float | None
    # Format 1's:
    listed: bool = False
    listings: list[Listing] = field(default_factory=list)
    streams: list[Stream] = field(default_factory=list)
    progress: Progress | None = None
    node: NodeState | None = None
    ids: dict[int, Ids] = field(default_factory=dict)

    ticked_at: float = 0.0
    parts: dict[str, Any] = field(default_factory=dict)


@dataclass(slots=True)
class BookState:
    """One synced market."""

    source: str
    market: str
    # Format 1's:
    connection: int = 0
    bids: SideState | None = None
    asks: SideState | None = None
    filled_at: list[tuple[bytes, int]] = field(default_factory=list)
    crossed_since: float | None = None
    crossing: Incident | None = None

    parts: dict[str, Any] = field(default_factory=dict)
