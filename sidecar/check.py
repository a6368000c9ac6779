"""`book-sidecar check`: try each source once, and say what is wrong and how to mend it."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import aclosing, suppress
from pathlib import Path

from v4_proto.dydxprotocol.clob.order_pb2 import OrderId

from sidecar.config.settings import ConfigError, Settings
from sidecar.config.values import IndexerUrl
from sidecar.engine import Engine
from sidecar.events import NODE, Markets, Message
from sidecar.incidents._writable import why_unwritable
from sidecar.indexer import wire
from sidecar.indexer.api import NETWORK_ERRORS, IndexerApi, Socket
from sidecar.limits import Undecodable
from sidecar.markets import Listing, Selection, is_pair, select
from sidecar.node.channel import NodeChannel
from sidecar.node.client import NO_SNAPSHOT, find_markets
from sidecar.node.queries import NO_HEIGHT
from sidecar.requests import Resync
from sidecar.retry import SourceError
from sidecar.text import printable, redact

# A long-term order of the address that is all zeros.
_NO_SUCH_ORDER = OrderId(
    subaccount_id={"owner": "dydx1qqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqq66wm82"}, order_flags=64
).SerializeToString()


async def check(settings: Settings, *, offline: bool) -> int:
    """The exit code: 2 if the configuration names something that does not exist, 1 for any other problem."""

    async def attempt(subject: str, trial: Callable[[], Awaitable[str]]) -> int:
        try:
            code, said = 0, await trial()
        except (ConfigError, SourceError) as error:
            code, said = 2 if isinstance(error, ConfigError) else 1, str(error)
        print(
            f"{'FAIL' if code else 'ok':<4}  {subject}: {printable(redact(said, settings.secrets()), 2000)}", flush=True
        )
        return code

    print(f"ok    configuration: {settings.describe_sources()}; markets {', '.join(settings.markets) or 'all'}")
    rules = settings.rules
    print(
        f"      stall after {rules.stall_after:g}s, grace {rules.grace_blocks} blocks, stale after "
        f"{rules.stale_after:g}s, resync after {rules.resync_after:g}s; listen on {settings.listen}"
    )
    if offline:
        return 0
    codes = [0]
    if settings.node:
        codes.append(await attempt("node", lambda: _try_node(settings)))
    if url := settings.indexer:
        codes.append(await attempt("Indexer", lambda: _try_indexer(url, settings)))
    if directory := settings.data_dir:
        codes.append(await attempt("data directory", lambda: asyncio.to_thread(_try_directory, directory)))
    return max(codes)


def _require(selection: Selection) -> None:
    if selection.unknown or not selection.listings:
        raise ConfigError(" ".join(selection.problems) or "it lists no markets")


async def _try_node(settings: Settings) -> str:
    channel = NodeChannel(settings)
    try:
        _, selection = await find_markets(channel, settings.markets)
        _require(selection)
        notes = list(selection.problems)
        try:
            await channel.latest_block()
        except SourceError as error:
            notes.append(f"Without its block height, a halted chain will look like a silent stream: {error}")
        # The node goes on queueing for a closed subscription, so ask for little: the newest market, which is likely
        # to be the thinnest. An old node sends no snapshot of an empty book; only then is the oldest tried.
        for listing in dict.fromkeys((selection.listings[-1], selection.listings[0])):
            if found := await _probe(channel, listing, settings):
                audit = await _try_order_audit(channel, settings)
                return ". ".join([f"{len(selection.listings)} markets to watch; {found}", audit, *notes])
        raise SourceError("no_snapshot", NO_SNAPSHOT)
    finally:
        await channel.close()


async def _probe(channel: NodeChannel, listing: Listing, settings: Settings) -> str | None:
    engine = Engine(settings.rules, [NODE])
    engine.apply(0, Markets(NODE, [listing]))
    with suppress(TimeoutError):
        async with (
            aclosing(channel.messages([listing.pair or 0], [])) as messages,
            asyncio.timeout(settings.stall_after),
        ):
            async for data in messages:
                for request in engine.apply(0, Message(NODE, 0, data)):
                    if isinstance(request, Resync):
                        raise SourceError(request.reason, request.detail)
                if engine.status(NODE).has_snapshot:
                    feed = engine.node
                    found = f"{len(feed.orders.resting):,} orders, height {feed.height}"
                    return f"a snapshot of {listing.name} came: {found}, wire layout {feed.decoder.layout.name}"
    return None


async def _try_order_audit(channel: NodeChannel, settings: Settings) -> str:
    if not settings.node_audit_rate:
        return "Order audits: off"
    try:
        _, height = await channel.stateful_order(_NO_SUCH_ORDER)
    except SourceError as error:
        return f"Order audits: not possible, as {str(error).rstrip('.')}"
    if not height:
        return f"Order audits: not possible, as {NO_HEIGHT}"
    return f"Order audits: allowed, {settings.node_audit_rate:g} a second"


async def _try_rest_audit(api: IndexerApi, market: str, settings: Settings) -> str:
    phantoms = f"Phantoms: {'judged by the node' if settings.node else 'need --node as well'}"
    try:
        if settings.indexer_audit_rate or settings.indexer_rest:
            await api.book(market)
    except SourceError as error:
        if settings.indexer_rest:  # an Indexer need not offer REST, but an address that was given for it must work
            raise
        return f"REST audits: not possible, as {error} {phantoms}"
    if not settings.indexer_audit_rate:
        return f"REST audits: off. {phantoms}"
    return f"REST audits: allowed, {settings.indexer_audit_rate:g} a second. {phantoms}"


async def _try_indexer(url: IndexerUrl, settings: Settings) -> str:
    api = IndexerApi(url, settings=settings)
    try:
        try:
            selection = select(settings.markets, await api.listings())
            _require(selection)
            names = [listing.name for listing in selection.listings]
        except SourceError as error:
            names = [name for name in settings.markets if not is_pair(name)]
            if error.reason in ("unreachable", "rate_limited") or not names:
                raise
        socket = await api.connect()
        try:
            frame = await api.snapshot(socket, wire.ORDERBOOK, names[0], settings.indexer_snapshot_timeout)
            levels = len(wire.level_changes(frame.get("contents")))
            flowing = await _await_update(api, socket, settings)
        except Undecodable as error:
            raise SourceError("undecodable", f"its {names[0]} snapshot cannot be used: {error}") from None
        finally:
            await socket.close()
        found = f"{len(names)} markets to watch; a snapshot of {names[0]} came with {levels} levels"
        return ". ".join([found, flowing, await _try_rest_audit(api, names[0], settings)])
    finally:
        await api.close()


async def _await_update(api: IndexerApi, socket: Socket, settings: Settings) -> str:
    """Snapshots come by another path than updates, so they do not show that the Indexer works."""
    refused = False
    with suppress(*NETWORK_ERRORS):
        async with asyncio.timeout(settings.stall_after):
            await socket.send_json(wire.request("subscribe", wire.BLOCK_HEIGHT))
            while (kind := (await api.next_frame(socket)).get("type")) not in wire.UPDATES:
                refused = refused or kind == "error"
            return "Updates are flowing"
    if refused:
        return "It gives no block height and that book is quiet, so there is no telling whether updates flow"
    raise SourceError(
        "stall",
        f"it gave a snapshot and then no update in {settings.stall_after:g} s, not even a block height. "
        "Unless the chain has halted, its servers are forwarding nothing: tell its operator.",
    )


def _try_directory(directory: Path) -> str:
    if problem := why_unwritable(directory):
        raise SourceError("error", problem)
    return f"{directory} can be written"
