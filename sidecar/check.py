"""`book-sidecar check`: try each source once, and say what is wrong and how to mend it."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import aclosing, suppress
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path

from v4_proto.dydxprotocol.clob.order_pb2 import OrderId

from sidecar.config.settings import ConfigError, Settings
from sidecar.config.values import IndexerUrl
from sidecar.detect._one_chain import LatestBlock, are_different_chains, came_from_another_node
from sidecar.engine import Engine
from sidecar.events import NODE, Markets, Message
from sidecar.incidents._writable import why_unwritable
from sidecar.indexer import wire
from sidecar.indexer.api import NETWORK_ERRORS, IndexerApi, Socket
from sidecar.limits import Undecodable
from sidecar.markets import Listing, Selection, is_pair, select
from sidecar.node.channel import NodeChannel
from sidecar.node.client import NO_SNAPSHOT, find_markets
from sidecar.node.feed import NodeFeed
from sidecar.node.queries import NO_HEIGHT
from sidecar.requests import Resync
from sidecar.retry import SourceError
from sidecar.text import counted, printable, redact

# A long-term order of the address that is all zeros.
_NO_SUCH_ORDER = OrderId(
    subaccount_id={"owner": "dydx1qqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqq66wm82"}, order_flags=64
).SerializeToString()
_HEIGHT_QUERIES = 12  # A node that gets one query in three, at random, is missed in fewer than 1 check in 100.

_Block = tuple[int, float | None]  # a height, and the Unix time of that block if it is known


@dataclass
class _Findings:
    """What the trial of one subject has shown so far. Each remark and each warning becomes a line of the output."""

    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # `run` copes with these, so they do not fail the check
    blocks: dict[str, LatestBlock] = field(default_factory=dict)  # by the name of whatever gave the block

    def note_block(self, giver: str, block: _Block) -> None:
        height, made_at = block
        self.blocks[giver] = LatestBlock(height, None if made_at is None else time.time() - made_at)


async def check(settings: Settings, *, offline: bool) -> int:
    """Return the exit code: 2 if the configuration names something that does not exist, and 1 for any other failure."""
    blocks: dict[str, LatestBlock] = {}

    def say(verdict: str, text: str) -> None:
        print(f"{verdict:<4}  {printable(redact(text, settings.secrets()), 2000)}", flush=True)

    async def attempt(subject: str, trial: Callable[[_Findings], Awaitable[None]]) -> int:
        found, code = _Findings(), 0
        try:
            await trial(found)
        except (ConfigError, SourceError) as error:
            code = 2 if isinstance(error, ConfigError) else 1
            found.remarks.insert(0, _sentence(str(error)))
        say("FAIL" if code else "ok", f"{subject}: {found.remarks[0]}")
        for remark in found.remarks[1:]:
            say("", remark)
        for warning in found.warnings:
            say("warn", f"{subject}: {warning}")
        blocks.update(found.blocks)
        return code

    _print_configuration(settings)
    if offline:
        return 0
    codes = [0]
    if settings.node:
        codes.append(await attempt("node", lambda found: _try_node(settings, found)))
    if url := settings.indexer:
        codes.append(await attempt("Indexer", lambda found: _try_indexer(url, settings, found)))
    if difference := _chain_difference(blocks):
        say("FAIL", f"chain: {difference}")
        codes.append(1)
    if directory := settings.data_dir:
        codes.append(await attempt("data directory", lambda found: _try_directory(directory, found)))
    return max(codes)


def _print_configuration(settings: Settings) -> None:
    print(f"ok    configuration: {settings.describe_sources()}; markets {', '.join(settings.markets) or 'all'}")
    print(f"      The metrics and the status page will be served on {settings.listen}.")
    print(
        f"      --stall-after is {settings.stall_after:g}s, --grace-blocks is {settings.grace_blocks}, "
        f"--stale-after is {settings.stale_after:g}s and --resync-after is {settings.resync_after:g}s."
    )


def _sentence(text: str) -> str:
    return text.rstrip(".") + "." * (not text.endswith("?"))


def _require_markets(selection: Selection) -> None:
    if selection.unknown or not selection.listings:
        raise ConfigError(" ".join(selection.problems) or "it lists no markets")


def _chain_difference(blocks: dict[str, LatestBlock]) -> str | None:
    """Describe two givers of blocks that cannot be on one chain, if there are such."""
    for (one, one_block), (other, other_block) in combinations(blocks.items(), 2):
        if are_different_chains(one_block, other_block):
            return (
                f"The chains differ. The latest block of {one} is {one_block.height:,}, that of {other} is "
                f"{other_block.height:,}, and both are recent. Sources on different chains, such as mainnet and "
                "testnet, cannot be compared. Point both at the same network."
            )
    return None


async def _try_node(settings: Settings, found: _Findings) -> None:
    channel = NodeChannel(settings)
    try:
        _, selection = await find_markets(channel, settings.markets)
        _require_markets(selection)
        found.warnings += map(_sentence, selection.problems)
        listing, feed = await _first_snapshot(channel, selection, settings)
        found.remarks.append(
            f"It has {counted(len(selection.listings), 'market')} to watch, and a snapshot of {listing.name} came "
            f"with {counted(len(feed.orders.resting), 'order')} at height {feed.height}, "
            f"in wire layout {feed.decoder.layout.name}."
        )
        await _try_heights(feed.height, settings, found)
        found.remarks.append(await _try_order_audit(channel, settings))
    finally:
        await channel.close()


async def _first_snapshot(channel: NodeChannel, selection: Selection, settings: Settings) -> tuple[Listing, NodeFeed]:
    """Subscribe to one market until its snapshot has come.

    The node goes on queueing for a closed subscription, so we ask for little: the newest market, which is likely to
    be the thinnest. An old node sends no snapshot of an empty book, and only then is the oldest market tried.
    """
    for listing in dict.fromkeys((selection.listings[-1], selection.listings[0])):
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
                        return listing, engine.node
    raise SourceError("no_snapshot", NO_SNAPSHOT)


async def _try_heights(streamed_height: int, settings: Settings, found: _Findings) -> None:
    """Ask the node for its latest block several times, to see whether one node gives all the answers."""
    answers: list[_Block] = []
    try:
        for _ in range(_HEIGHT_QUERIES):
            answers.append(await _latest_block_on_a_new_connection(settings))
    except SourceError as error:
        if not answers:
            consequence = "It gives no block height, so a halted chain will look like a silent stream"
            found.warnings.append(_sentence(f"{consequence}: {error}"))
            return
    found.note_block("the node (--node)", max(answers, key=lambda block: block[0]))
    heights = [height for height, _ in answers if height]
    if strays := [each for each in heights if came_from_another_node(each, streamed_height, settings.lag_blocks)]:
        found.warnings.append(
            f"This address leads to more than one node. The stream had delivered block {streamed_height:,}, but "
            f"{len(strays)} of {len(answers)} queries were answered from a block as low as {min(strays):,}. "
            "The sidecar sets such answers aside. Give --node the address of a single node."
        )


async def _latest_block_on_a_new_connection(settings: Settings) -> _Block:
    """A Kubernetes Service chooses a node for each connection, so one connection would only ever show one node."""
    channel = NodeChannel(settings)
    try:
        return await channel.latest_block()
    finally:
        await channel.close()


async def _try_order_audit(channel: NodeChannel, settings: Settings) -> str:
    if not settings.node_audit_rate:
        return "Order audits: off, because --node-audit-rate is 0."
    try:
        _, height = await channel.stateful_order(_NO_SUCH_ORDER)
    except SourceError as error:
        return _sentence(f"Order audits: not possible, because {error}")
    if not height:
        return f"Order audits: not possible, because {NO_HEIGHT}."
    return (
        f"Order audits: allowed, {settings.node_audit_rate:g} a second. "
        "The sidecar will ask the chain whether the long-lived orders in its books still exist."
    )


async def _try_indexer(url: IndexerUrl, settings: Settings, found: _Findings) -> None:
    api = IndexerApi(url, settings=settings)
    try:
        names = await _indexer_markets(api, settings)
        socket = await api.connect()
        try:
            frame = await api.snapshot(socket, wire.ORDERBOOK, names[0], settings.indexer_snapshot_timeout)
            levels = len(wire.level_changes(frame.get("contents")))
            found.remarks.append(
                f"It has {counted(len(names), 'market')} to watch, "
                f"and a snapshot of {names[0]} came with {counted(levels, 'level')}."
            )
            await _await_update(api, socket, settings, found)
        except Undecodable as error:
            raise SourceError("undecodable", f"what it sent for {names[0]} cannot be used: {error}") from None
        finally:
            await socket.close()
        if block := await api.latest_block():
            flag = "--indexer-rest" if settings.indexer_rest else "--indexer"
            found.note_block(f"the Indexer's REST API ({flag})", block)
        found.remarks.append(await _try_rest_audit(api, names[0], settings))
        if not settings.node:
            found.remarks.append("To find levels that the Indexer holds and the chain does not, you need --node too.")
    finally:
        await api.close()


async def _indexer_markets(api: IndexerApi, settings: Settings) -> list[str]:
    """Return the tickers to watch. If the Indexer answers but gives no list, those in --markets are taken on trust."""
    try:
        selection = select(settings.markets, await api.listings())
    except SourceError as error:
        tickers = [name for name in settings.markets if not is_pair(name)]
        if error.reason in ("unreachable", "rate_limited") or not tickers:
            raise
        return tickers
    _require_markets(selection)
    return [listing.name for listing in selection.listings]


async def _await_update(api: IndexerApi, socket: Socket, settings: Settings, found: _Findings) -> None:
    """Wait for an update and for a block height.

    Inside the Indexer, snapshots take another path than updates, so a snapshot alone does not show that it works.
    """
    has_update = heights_refused = False
    with suppress(*NETWORK_ERRORS):
        async with asyncio.timeout(settings.stall_after):
            await socket.send_json(wire.request("subscribe", wire.BLOCK_HEIGHT))
            while not (has_update and (found.blocks or heights_refused)):
                frame = await api.next_frame(socket)
                has_update |= frame.get("type") in wire.UPDATES
                heights_refused |= frame.get("type") == "error"
                if frame.get("channel") == wire.BLOCK_HEIGHT:
                    with suppress(Undecodable):
                        found.note_block("the Indexer (--indexer)", wire.block(frame.get("contents")))
    if has_update:
        found.remarks.append("Its updates are flowing.")
    elif heights_refused:
        found.warnings.append(
            "It gives no block height and that book is quiet, so we cannot tell whether updates flow."
        )
    else:
        raise SourceError(
            "stall",
            f"it gave a snapshot and then no update in {settings.stall_after:g} s, not even a block height. "
            "Unless the chain has halted, its servers are forwarding nothing. Tell its operator.",
        )


async def _try_rest_audit(api: IndexerApi, market: str, settings: Settings) -> str:
    try:
        if settings.indexer_audit_rate or settings.indexer_rest:
            await api.book(market)
    except SourceError as error:
        if settings.indexer_rest:  # an Indexer need not offer REST, but an address that was given for it must work
            raise
        return _sentence(f"REST audits: not possible, because {error}")
    if not settings.indexer_audit_rate:
        return "REST audits: off, because --indexer-audit-rate is 0."
    return (
        f"REST audits: allowed, {settings.indexer_audit_rate:g} a second. "
        "The sidecar will compare the streamed books with those of the REST API."
    )


async def _try_directory(directory: Path, found: _Findings) -> None:
    if problem := await asyncio.to_thread(why_unwritable, directory):
        raise SourceError("error", problem)
    found.remarks.append(f"{directory} can be written.")
