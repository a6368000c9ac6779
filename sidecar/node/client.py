"""Holding one subscription to the node, and making another only when the engine says it would help."""

import gc
from collections.abc import AsyncGenerator
from dataclasses import replace
from typing import NoReturn

from sidecar import limits, memory
from sidecar.config.load import read_token
from sidecar.config.settings import ConfigError, Settings
from sidecar.driver import Driver
from sidecar.events import NODE, Block, Closed, Markets, Message, NodeInfo, Opened
from sidecar.logs import log, log_market_problems
from sidecar.markets import Listing, Selection, is_pair, select, unlisted
from sidecar.node.channel import NodeChannel
from sidecar.node.queries import OrderQueries
from sidecar.requests import AuditOrder, Request, Resync
from sidecar.retry import Backoff, SourceError, first_to_end, obey

_AHEAD = 64  # pair ids past the last that is listed; they are given out in rising order
_OPEN_AFTER = 1.0  # a node with nothing to say sends no headers either: a call not refused by now is open
_ROUTINE = ("markets_changed", "quiet_check")

NO_SNAPSHOT = (
    "the node accepted the subscription but sent no snapshot. It sends one at its next block, so check that it is "
    "producing blocks and runs with --grpc-streaming-enabled=true. Before v6.0.6 it sends none if all the chosen "
    "books are empty: add a market that has orders."
)


async def find_markets(channel: NodeChannel, wanted: tuple[str, ...]) -> tuple[list[Listing], Selection]:
    """The node's market list and our choice from it. Pair ids alone will do where it has no list to give."""
    try:
        listed = await channel.listings()
    except SourceError as error:
        if error.reason != "error":
            raise
        if not wanted or not all(map(is_pair, wanted)):
            raise SourceError(
                error.reason, f"no market list: {error} Pair ids in --markets work without one."
            ) from None
        return [], Selection([unlisted(name) for name in wanted], [], [f"no tickers or units: {error}"])
    return listed, select(wanted, listed)


def heartbeats(listed: list[Listing], chosen: list[Listing]) -> list[int]:
    """Oracle prices keep the stream talking while our books are quiet. One is sent only when it moves: take all."""
    return sorted({each.oracle for each in listed + chosen if each.oracle is not None and not each.settled})


class NodeClient:
    def __init__(self, settings: Settings, driver: Driver) -> None:
        self._settings, self._driver = settings, driver
        driver.clients[NODE] = self._on_request
        self._queries = OrderQueries(driver)
        self._resync: Resync | None = None
        self.listed: list[Listing] | None = None  # None until the node has first been asked
        self._watched: Markets | None = None
        self._ahead: list[int] = []
        self._problems: list[str] = []
        self._subscribed_at: float | None = None

    async def run(self) -> NoReturn:
        backoff = Backoff(self._settings.max_backoff)
        while True:
            self._subscribed_at = self._resync = None
            try:
                await self._connect()
            except SourceError as ending:
                self.listed = self.listed or []
                lasted = None if self._subscribed_at is None else self._driver.now() - self._subscribed_at
                delay = backoff.delay(ending.reason, lasted)
                self._driver.send(Closed(NODE, 0, ending.reason, str(ending)))
                say = log.info if ending.reason in _ROUTINE else log.warning
                say("node: %s Connecting again in %.1f s.", str(ending).rstrip(".") + ".", delay)
            # gRPC keeps a closed channel's socket open until its calls are freed, and tracebacks hold them in cycles.
            await self._driver.next_tick()
            gc.collect()
            memory.give_back()
            await self._driver.sleep(delay)

    def _on_request(self, request: Request) -> None:
        if isinstance(request, AuditOrder):
            self._queries.waiting.put_nowait(request)
        # Before the snapshot only an unusable message is worth starting over for: see _supervise.
        elif isinstance(request, Resync) and (
            request.reason in limits.UNUSABLE or self._driver.status(NODE).has_snapshot
        ):
            self._resync = request

    async def _connect(self) -> None:
        self._reread_token()
        channel = NodeChannel(self._settings)
        try:
            listed, selection = await self._await_markets(channel)
            pairs = [listing.pair for listing in selection.listings if listing.pair is not None] + self._ahead
            messages = channel.messages(pairs, heartbeats(listed, selection.listings))
            self._subscribed_at = self._driver.now()
            await first_to_end(
                self._read(messages),
                self._supervise(),
                self._queries.run(channel),
                self._follow_blocks(channel),
                self._follow_listings(channel, selection.listings),
            )
        finally:
            await channel.close()

    async def _read(self, messages: AsyncGenerator[bytes, None]) -> None:
        synced = large = False
        try:
            async for data in messages:
                if not synced:
                    self._mark_open()
                self._driver.send(Message(NODE, 0, data))
                after_large, large = large, len(data) > limits.MIB
                if after_large:  # by now, gRPC has let go of it too
                    memory.give_back()
                obey(self._resync)
                if not synced and (status := self._driver.status(NODE)).has_snapshot:
                    synced = True
                    log.info("node: synced %s", status.holds)
        except SourceError as ending:
            # Losing a stream that was open is no mere failed attempt: the rule for flapping counts it.
            lost = ending.reason == "unreachable" and self._driver.status(NODE).open
            raise SourceError("lost" if lost else ending.reason, str(ending)) from None
        finally:
            await messages.aclose()

    async def _supervise(self) -> NoReturn:
        driver = self._driver
        began = waiting_since = driver.now()
        patience = 3 * self._settings.stall_after
        while not driver.status(NODE).has_snapshot:
            obey(self._resync)
            now = driver.now()
            if now - began >= min(_OPEN_AFTER, self._settings.stall_after / 2):
                self._mark_open()
            # A large snapshot on a slow link is silence too, and asking again would only start it over.
            if driver.status(NODE).halted:
                if waiting_since == began:
                    log.warning("node: its height has stopped, so we wait; %s", NO_SNAPSHOT)
                waiting_since = now
            elif now - waiting_since >= patience:
                raise SourceError("no_snapshot", NO_SNAPSHOT)
            await driver.next_tick()
        while True:
            obey(self._resync)
            await driver.next_tick()

    async def _follow_blocks(self, channel: NodeChannel) -> NoReturn:
        try:
            self._driver.send(await channel.info())
        except SourceError as error:
            log.debug("node: it does not give its version: %s", error)
            self._driver.send(NodeInfo())
        complained = False
        while True:
            try:
                height, time = await channel.latest_block()
            except SourceError as error:
                if not complained:
                    log.warning("node: without its block height, a halted chain looks like a silent stream: %s", error)
                complained = True
            else:
                if height:
                    self._driver.send(Block(NODE, height, time))
            await self._driver.sleep(min(1.0, self._settings.stall_after / 10))

    def _reread_token(self) -> None:
        """It may have been rotated. The channel keeps whichever it uses out of what it says."""
        if (path := self._settings.node_token_file) is not None:
            try:
                self._settings = replace(self._settings, node_token=read_token(path))
            except ConfigError as error:
                log.warning("node: keeping the token that we have: %s", error)

    async def _await_markets(self, channel: NodeChannel) -> tuple[list[Listing], Selection]:
        """Returns when there is something to subscribe to."""
        while True:
            listed, selection = await find_markets(channel, self._settings.markets)
            following = max((each.pair or 0 for each in listed), default=0) + 1
            self._ahead = [] if self._settings.markets else list(range(following, min(following + _AHEAD, 1 << 32)))
            self._watch(listed, selection)
            if selection.listings:
                return listed, selection
            if selection.unknown:
                raise SourceError("error", "it lists none of the markets to watch. " + " ".join(selection.problems))
            await self._driver.sleep(self._settings.market_refresh)

    async def _follow_listings(self, channel: NodeChannel, subscribed: list[Listing]) -> NoReturn:
        while True:
            await self._driver.sleep(self._settings.market_refresh)
            try:
                listed = await channel.listings()
            except SourceError as error:
                log.debug("node: keeping the market list that we have: %s", error)
                continue
            selection = select(self._settings.markets, listed)
            have = {listing.pair for listing in subscribed}.union(self._ahead)
            if new := [listing.name for listing in selection.listings if listing.pair not in have]:
                raise SourceError("markets_changed", f"it has listed {', '.join(new[:10])}")
            # A settled market just falls silent: that is not worth a new subscription.
            named = {listing.pair for listing in listed}
            self._ahead = [pair for pair in self._ahead if pair not in named]
            self._watch(listed, selection)
            subscribed = selection.listings

    def _watch(self, listed: list[Listing], selection: Selection) -> None:
        self.listed = listed
        log_market_problems("node", selection, self._problems)
        self._problems = selection.problems
        # A market that was asked for and is not listed has no pair, and so shows as never synced.
        listings = selection.listings + [Listing(name) for name in selection.unknown]
        watched = Markets(NODE, listings, self._ahead, selection._settled)
        if watched != self._watched:
            self._watched = watched
            self._driver.send(watched)

    def _mark_open(self) -> None:
        if not self._driver.status(NODE).open:
            self._driver.send(Opened(NODE, 0))
