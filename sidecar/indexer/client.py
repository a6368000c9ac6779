"""Finding the Indexer's markets, and spreading them over connections."""

import asyncio
from collections.abc import Callable
from itertools import count
from typing import NoReturn

from sidecar.config.settings import Settings
from sidecar.config.values import IndexerUrl
from sidecar.driver import Driver
from sidecar.events import INDEXER, Block, BookAnswer, Closed, Markets
from sidecar.indexer.api import IndexerApi
from sidecar.indexer.connection import Connection
from sidecar.indexer.subscriptions import Pool
from sidecar.logs import log, log_market_problems
from sidecar.markets import Listing, Selection, is_pair, select
from sidecar.requests import AskHeight, AuditBook, AuditOrder, Request
from sidecar.retry import Backoff, SourceError, answer_each

_ASKS_PER_SECOND = 50  # connections and subscriptions together, over all connections
_WAIT_FOR_NODE = 2.0
_CONNECTIONS = 64  # however low the cap on each

NodeListings = Callable[[], list[Listing] | None]


class IndexerClient:
    def __init__(self, url: IndexerUrl, settings: Settings, driver: Driver, from_node: NodeListings) -> None:
        self._url, self._settings, self._driver, self._from_node = url, settings, driver, from_node
        driver.clients[INDEXER] = self._on_request
        self._height_wanted = asyncio.Event()
        self._connections: dict[int, Connection] = {}
        self._watched: list[str] | None = None
        self._problems: list[str] = []
        self._next_ask = 0.0
        self._audits: asyncio.Queue[AuditBook] = asyncio.Queue()  # the engine bounds how many are unanswered
        self._complained = False
        self._pool = Pool(settings.max_backoff)
        self._api = IndexerApi(url, lambda: driver.time, settings)
        self._tasks = asyncio.TaskGroup()

    async def run(self) -> None:
        try:
            async with self._tasks:
                self._tasks.create_task(self._follow_listings())
                self._tasks.create_task(self._answer_heights())
                self._tasks.create_task(self._tend_pool())
                self._tasks.create_task(answer_each(self._audits, self._audit))
        finally:
            await self._api.close()

    async def _follow_listings(self) -> NoReturn:
        wanted, driver = self._settings.markets, self._driver
        if wanted and not any(map(is_pair, wanted)):
            self._watch(Selection([Listing(name) for name in wanted], [], []))  # tickers need no list
        while self._from_node() is None and driver.now() < _WAIT_FOR_NODE:
            await driver.next_tick()
        backoff = Backoff(self._settings.max_backoff)
        while True:
            try:
                listed = [each for each in self._from_node() or () if not is_pair(each.name)]
                self._watch(select(wanted, listed or await self._api.listings()))
                await driver.sleep(self._settings.market_refresh)
            except SourceError as error:
                log.warning("Indexer: no market list could be fetched: %s", error)
                if self._watched is None and any(not is_pair(name) for name in wanted):
                    self._watch(Selection([], list(wanted), []))
                if not self._connections:
                    driver.send(Closed(INDEXER, 0, error.reason, str(error)))
                up = any(driver.status(INDEXER, number).open for number in self._connections)
                await driver.sleep(self._settings.market_refresh if up else backoff.delay(error.reason))

    def _watch(self, selection: Selection) -> None:
        log_market_problems("Indexer", selection, self._problems)
        self._problems = selection.problems
        # An unlisted ticker is tried all the same: the list may be the node's, or behind.
        names = [listing.name for listing in selection.listings] + selection.unknown
        if names == self._watched:
            return
        self._watched = names
        self._driver.send(Markets(INDEXER, [Listing(name) for name in names], settled=selection._settled))
        self._place_markets()

    async def _tend_pool(self) -> NoReturn:
        cap = self._pool.cap
        while True:
            await self._driver.next_tick()
            self._pool.probe(self._driver.time)
            if self._pool.cap < cap:
                cap = self._pool.cap
                log.warning("Indexer: it allows only %d books on a connection, so we open more connections", cap)
                self._place_markets()

    def _place_markets(self) -> None:
        tickers = dict.fromkeys(name for name in self._watched or () if not is_pair(name))
        for connection in self._connections.values():
            connection.markets &= tickers.keys()
            connection.shed()
        placed = {name for connection in self._connections.values() for name in connection.markets}
        for name in tickers:
            if name not in placed:
                if (roomy := self._with_room()) is None:
                    log.error("Indexer: %d connections cannot carry every market. Name fewer --markets.", _CONNECTIONS)
                    return
                roomy.markets.add(name)

    def _with_room(self) -> Connection | None:
        for connection in self._connections.values():
            if len(connection.markets) < self._pool.cap:
                return connection
        if len(self._connections) >= _CONNECTIONS:
            return None
        number = next(number for number in count() if number not in self._connections)
        connection = self._connections[number] = Connection(
            number, self._settings, self._driver, self._api, self._may_ask, self._pool
        )
        self._tasks.create_task(self._carry(connection))
        return connection

    async def _carry(self, connection: Connection) -> None:
        await connection.run()
        del self._connections[connection.number]

    def _may_ask(self) -> bool:
        now = self._driver.time
        if self._next_ask > now:
            return False
        self._next_ask = max(self._next_ask, now - self._driver.interval) + 1 / _ASKS_PER_SECOND
        return True

    def _on_request(self, request: Request) -> None:
        if isinstance(request, AskHeight):
            self._height_wanted.set()
        elif isinstance(request, AuditBook):
            self._audits.put_nowait(request)
        elif not isinstance(request, AuditOrder) and (connection := self._connections.get(request.connection)):
            connection.on_request(request)

    async def _answer_heights(self) -> NoReturn:
        while True:
            await self._height_wanted.wait()
            if block := await self._api.latest_block():
                self._driver.send(Block(INDEXER, *block))
            self._height_wanted.clear()

    async def _audit(self, request: AuditBook) -> None:
        try:
            levels = await self._api.book(request.market)
        except SourceError as error:
            levels = None
            if not self._complained:
                log.warning(
                    "Indexer: backing off from REST audits, so a removal that the stream loses may go unseen: %s", error
                )
        self._complained = levels is None
        self._driver.send(BookAnswer(request.market, request.asked_at, levels))
