"""A bounded look ahead in a log, which does not say when a connection ended: only what follows can show it."""

import json
from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from sys import intern
from typing import Any

from sidecar import limits
from sidecar.capture import protobuf_json, scan
from sidecar.capture.messages import Break, Ended, Received, Row, is_normalised
from sidecar.events import INDEXER, NODE
from sidecar.indexer import wire
from sidecar.limits import Undecodable

LOOK_AHEAD, LOOK_AHEAD_BYTES = 20_000, 16 * limits.MIB
_BATCH, _BATCH_BYTES = 200, limits.MIB  # how much more is read each time that the look ahead runs short
NORMALISED = "\0normalised"  # in place of a connection id


@dataclass(slots=True)
class Logged:
    """A message, with no more of its JSON than is needed to place it."""

    line: int
    time: float | None
    source: str
    data: bytes
    key: str  # the Indexer's connection id, or the node's address
    kind: str = ""
    id: int | None = None
    market: str | None = None
    snapshot: bool | None = False  # None for the node's own bytes, until someone has needed to look
    is_height: bool = False


Upcoming = Logged | Break | Ended | scan.Broken


class LookAhead:
    def __init__(self, rows: Iterator[Row]) -> None:
        self.rows: deque[Upcoming] = deque()
        self.partial_snapshots: bool | None = None  # as the first node message says
        self._unread, self._bytes, self._last_key, self._normalised = rows, 0, "", 0
        self._coming: dict[tuple[str, str], deque[Logged]] = defaultdict(deque)  # by source and key
        self._books: Counter[tuple[str, str]] = Counter()  # how many, by key and market
        self.fill()

    def of(self, source: str, key: str) -> Sequence[Logged]:
        return self._coming.get((source, key), ())

    def keys(self, source: str) -> list[str]:
        return [key for its_source, key in self._coming if its_source == source]

    def has_book(self, key: str, market: str) -> bool:
        return (key, market) in self._books

    def take(self) -> None:
        if not isinstance(row := self.rows.popleft(), Logged):
            return
        self._bytes -= len(row.data)
        coming = self._coming[row.source, row.key]
        coming.popleft()
        if not coming:
            del self._coming[row.source, row.key]
        if row.market is not None:
            self._books[book := (row.key, row.market)] -= 1
            if not self._books[book]:
                del self._books[book]

    def fill(self) -> None:
        """Reads in batches, which takes much less CPU than taking turns with the engine at every message."""
        if self._has_room(LOOK_AHEAD, LOOK_AHEAD_BYTES):
            self._read_batch()

    def _has_room(self, rows: int, size: int) -> bool:
        return len(self.rows) < rows and (self._bytes < size or len(self.rows) < 2)

    def _read_batch(self) -> None:
        while self._has_room(LOOK_AHEAD + _BATCH, LOOK_AHEAD_BYTES + _BATCH_BYTES):
            if (row := next(self._unread, None)) is None:
                return
            if not isinstance(row, Received):
                self.rows.append(row)
                continue
            try:
                message = self._from_node(row) if row.source == NODE else self._from_indexer(row)
            except Undecodable as error:
                self.rows.append(scan.Broken(row.line, str(error)))
                continue
            self.rows.append(message)
            self._bytes += len(message.data)
            self._coming[message.source, message.key].append(message)
            if message.market is not None:
                self._books[message.key, message.market] += 1

    def _from_node(self, row: Received) -> Logged:
        if row.data is not None:
            return Logged(row.line, row.time, NODE, row.data, row.server or "", snapshot=None)
        data = protobuf_json.to_wire(row.frame)
        if self.partial_snapshots is None:
            self.partial_snapshots = protobuf_json.has_partial_snapshots(row.frame)
        return Logged(row.line, row.time, NODE, data, row.server or "", snapshot=protobuf_json.is_snapshot(row.frame))

    def _from_indexer(self, row: Received) -> Logged:
        if is_normalised(row.frame):
            self._normalised += 1
            frame, key = _as_the_indexer_sent(row.frame, self._normalised), NORMALISED
        else:
            frame, key = row.frame, intern(wire.text(row.frame, "connection_id")[:200]) or self._last_key
            self._last_key = key
        kind, channel = intern(wire.text(frame, "type")), frame.get("channel")
        market = intern(wire.text(frame, "id")) if channel == wire.ORDERBOOK else None
        if kind == "error" and "message_id" not in frame:  # it may be the logger's own
            self.rows.append(Break(row.line, sure=True))
        try:
            data = json.dumps(frame, separators=(",", ":")).encode()
        except (ValueError, RecursionError):
            raise Undecodable("it is nested too deeply") from None
        id, is_height = wire.message_id(frame), channel == wire.BLOCK_HEIGHT
        return Logged(row.line, row.time, INDEXER, data, key, kind, id, market, kind == "subscribed", is_height)


def _as_the_indexer_sent(change: dict[str, Any], id: int) -> dict[str, Any]:
    try:
        contents = {side: [[each["price"], each["amount"]] for each in change[side]] for side in ("bids", "asks")}
    except (LookupError, TypeError):
        raise Undecodable("its bids and asks are not prices and amounts") from None
    kind = "subscribed" if change.get("isSnapshot") is True else "channel_data"
    return {"type": kind, "message_id": id, "channel": wire.ORDERBOOK, "id": change.get("symbol"), "contents": contents}
