"""One client's websocket on the simulated Indexer."""

import asyncio
import json
from collections import deque
from dataclasses import dataclass, field
from typing import Any

BOOKS = "v4_orderbook"
_OUTBOX = 50_000
Json = dict[str, Any]


@dataclass(eq=False)
class Client:
    id: str
    outbox: asyncio.Queue[str | int | None] = field(default_factory=asyncio.Queue)  # a frame, a close code, or a ping
    subscriptions: dict[tuple[str, str | None], bool] = field(default_factory=dict)  # -> batched
    asked: dict[tuple[str, str | None], list[float]] = field(default_factory=dict)
    fetching: int = 0
    next_id: int = 0
    sent: int = 0
    silent: bool = False
    owes_pong: bool = False
    delay: float = 0.0  # seconds that its server is behind the store; greetings and snapshots are not
    backlog: deque[tuple[float, Json]] = field(default_factory=deque)  # updates, and when each was published
    over_cap: list[float] = field(default_factory=list)  # when it was lately refused a subscription
    muted: set[str] = field(default_factory=set)  # tickers whose subscription has gone quiet, until it is renewed
    loses_next: set[str] = field(default_factory=set)  # tickers whose next batch takes an id and never arrives

    def release(self, now: float) -> None:
        while self.backlog and now - self.backlog[0][0] >= self.delay:
            self.send(self.backlog.popleft()[1])

    def take_id(self) -> int:
        self.next_id += 1
        return self.next_id - 1

    def send(self, frame: Json, message_id: int | None = None) -> None:
        numbered = {"connection_id": self.id, "message_id": self.take_id() if message_id is None else message_id}
        self.send_raw(json.dumps(frame | numbered))

    def send_raw(self, text: str) -> None:
        if self.outbox.qsize() >= _OUTBOX:
            self.close(1011)
        if not self.silent:
            self.outbox.put_nowait(text)
            self.sent += 1

    def close(self, code: int) -> None:
        if not self.silent:
            self.outbox.put_nowait(code)
        self.silent = True

    def tickers(self) -> list[str]:
        return [ticker for channel, ticker in self.subscriptions if channel == BOOKS and ticker]
