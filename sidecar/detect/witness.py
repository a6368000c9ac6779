"""The node as a witness for the Indexer's books."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import NamedTuple

from sidecar.book import numbers
from sidecar.book.raw import BEYOND, Level, Side
from sidecar.book.uncross import uncross
from sidecar.detect._one_chain import LatestBlock, are_different_chains, are_far_apart
from sidecar.detect.feed import SLOW_BLOCK, Feed
from sidecar.detect.market import Market
from sidecar.detect.stalls import Stream
from sidecar.released.detect import ReleasedNodeWitness

VERDICTS = ("confirmed", "contradicted", "unknown")
_IN_STEP = 30.0  # seconds of block time


ChainHas = Callable[[Level, float], bool | None]  # one of this level's orders, since then; None if it cannot be asked


class Twin(NamedTuple):
    """The node's book of a market, read by the Indexer's ranks and sizes."""

    market: Market
    subtick: int
    quantum: int
    chain_has: ChainHas

    def level(self, rank: int) -> Level | None:
        own_rank, rest = divmod(rank, self.subtick)
        return None if rest else self.market.book.level_at(own_rank)

    def _size_at(self, rank: int) -> int:
        return level.size * self.quantum if (level := self.level(rank)) else 0

    def top(self, depth: int) -> dict[int, int]:
        levels = (level for side in self.market.book.sides for level in side.first(depth))
        return {level.rank * self.subtick: level.size * self.quantum for level in levels}


class NodeWitness(ReleasedNodeWitness):
    def __init__(self, node: Feed, indexer: Feed | None = None, chain_has: ChainHas = lambda *_: None) -> None:
        self._node, self._indexer, self._chain_has = node, indexer, chain_has
        self.verdicts = dict.fromkeys(VERDICTS, 0)

    def judge_pop(self, market: Market, level: Level) -> str:
        """Confirmed if the node's raw book lacks the level too, contradicted if it has it."""
        verdict = "unknown"
        twin = self._twin(market)
        if twin is not None and twin.listing.price_exponent is not None:
            subticks = numbers.rescale(level.price, numbers.DECIMAL_EXPONENT, twin.listing.price_exponent)
            side = twin.book.bids if level.side.name == "bid" else twin.book.asks
            verdict = "contradicted" if subticks is not None and side.has(subticks) else "confirmed"
        self.verdicts[verdict] += 1
        return verdict

    def divergence(self, market: Market) -> float | None:
        """The distance between the two uncrossed mid prices, as a share of the node's."""
        twin = self._twin(market)
        if twin is None or not market.synced:
            return None
        ours, theirs = _mid(market), _mid(twin)
        return abs(ours - theirs) / theirs if ours and theirs else None

    def twin(self, market: Market) -> Twin | None:
        """Returns the node's book of this market, while the node's stream is sound."""
        twin = self._twin(market)
        if twin is None or twin.listing.price_exponent is None or twin.listing.size_exponent is None:
            return None
        subtick, quantum = _in_decimals(twin.listing.price_exponent), _in_decimals(twin.listing.size_exponent)
        return Twin(twin, subtick, quantum, self._chain_has)

    def twin_in_step(self, market: Market, stream: Stream) -> Twin | None:
        """Returns the same as `twin`, but only if the node is of the same moment as this Indexer connection."""
        return self.twin(market) if self._is_in_step(stream) else None

    def seconds_behind(self) -> float:
        """The most by which the node's books may be behind the Indexer's store."""
        foremost = max(self._node.source_height, self._indexer.source_height if self._indexer else 0)
        return SLOW_BLOCK * (1 + (foremost - self._node.height if self._node.height else 0))

    def lacks(self, twin: Market, level: Level) -> bool:
        """Decides whether the Indexer has less at this level of the node's. That is a hint, and no proof."""
        market, units = self._indexer.markets.get(twin.name) if self._indexer else None, twin.listing
        if market is None or not market.synced or units.price_exponent is None or units.size_exponent is None:
            return False
        if self._heights_are_far_apart():
            return False
        rank = level.rank * _in_decimals(units.price_exponent)
        theirs = market.book.level_at(rank)
        return theirs is None or theirs.size < level.size * _in_decimals(units.size_exponent)

    def lead(self, stream: Stream) -> int:
        """Blocks by which the node is ahead of this Indexer connection, while that is few enough to be a witness."""
        blocks = self._node.source_height - stream.height
        return blocks if 0 < blocks <= 2 * self._node.rules.lag_blocks else 0

    def _best_ranks(self, names: Iterable[str], stream: Stream) -> dict[str, tuple[int, int]]:
        """Returns the node's best prices as the Indexer's ranks, for those books that its own stream does not doubt."""
        node, found = self._node, dict[str, tuple[int, int]]()
        if not (self._can_testify() and self._is_in_step(stream)):
            return found
        doubts = list(node._trust_rules.values())
        for twin in filter(None, map(node.markets.get, names)):
            exponent = twin.listing.price_exponent
            if twin.synced and exponent is not None and not any(holds(twin) for holds in doubts):
                subtick, bid, ask = _in_decimals(exponent), twin.book.bids.best(), twin.book.asks.best()
                found[twin.name] = bid.rank * subtick if bid else BEYOND, ask.rank * subtick if ask else BEYOND
        return found

    def _can_testify(self) -> bool:
        return self._node.is_sound(self._node.stream(0)) and not self._heights_are_far_apart()

    def _is_known_wrong_at(self, twin: Twin, rank: int) -> bool:
        own_rank, rest = divmod(rank, twin.subtick)
        return not rest and self._node._is_proved_wrong_at(twin.market, own_rank)

    def _chains_differ(self) -> bool:
        feeds = (self._node, self._indexer) if self._indexer else ()
        blocks = [LatestBlock(feed.source_height, feed._block_age(feed.clock.wall)) for feed in feeds]
        return bool(blocks) and are_different_chains(*blocks)

    def _heights_are_far_apart(self) -> bool:
        """Decides whether the node is on another chain or most of a day behind. In neither case is it a witness."""
        return self._indexer is not None and are_far_apart(self._node.source_height, self._indexer.source_height)

    def _is_in_step(self, stream: Stream) -> bool:
        """Neither source need be lagging for one of them to be in the past: a node catches up, an Indexer is late."""
        node = self._node
        if self._indexer and self._indexer.lag.is_behind(stream):
            return False
        if stream.height and node.source_height and abs(node.source_height - stream.height) <= node.rules.lag_blocks:
            return True
        ours = self._indexer.block_timestamp if self._indexer and stream.height else node.clock.wall
        if ours is None or node.block_timestamp is None:
            return not (stream.height and node.source_height)
        return abs(ours - node.block_timestamp) <= _IN_STEP

    def _twin(self, market: Market) -> Market | None:
        twin = self._node.markets.get(market.name)
        return twin if twin is not None and twin.synced and self._can_testify() else None


@cache
def _in_decimals(exponent: int) -> int:
    """Returns one of the node's units in the Indexer's units."""
    return int(10 ** (exponent - numbers.DECIMAL_EXPONENT))


def _mid(market: Market) -> int | None:
    """Returns twice the uncrossed mid price, in the Indexer's units."""
    view, exponent = uncross(market.book), market.listing.price_exponent
    bid, ask = _best_kept(market.book.bids, view.dropped_bids), _best_kept(market.book.asks, view.dropped_asks)
    if exponent is None or bid is None or ask is None:
        return None
    return (bid.price + ask.price) * _in_decimals(exponent)


def _best_kept(side: Side, dropped: list[Level]) -> Level | None:
    return next(iter(side.first(len(dropped) + 1)[len(dropped) :]), None) if dropped else side.best()
