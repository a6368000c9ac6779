"""What a seed draws."""

import random
from dataclasses import dataclass, fields
from typing import NamedTuple

from sidecar.events import INDEXER, NODE

SECONDS = 330.0
_NODE_FAULTS = (
    *("filled", "stateful_fill", "expired", "timed_out", "replaced", "node_cancellation", "node_standing"),
    *("node_placement", "node_message", "node_cross", "node_trap", "node_drop", "node_lag"),
    *("node_turn", "doubled", "stuck_twin"),
)
_INDEXER_FAULTS = (
    *("stream_cancellation", "store_cancellation", "stream_standing", "store_standing", "stream_placement"),
    *("store_placement", "indexer_message", "indexer_cross", "indexer_trap", "indexer_silence", "indexer_lag"),
    *(
        "freeze",
        "late_books",
        "mute",
        "stuck_rest",
        "stale_rest",
        "late_rest",
        "slow_consumer",
        "touched_phantom",
        "flush",
    ),
)
_HAPPENINGS = ("node_restart", "indexer_restart", "halt", "listing")
_COMMON = ("cancellation", "standing", "placement", "message")  # These are brief, so there can be more of them.
_OTHER_SETTINGS: dict[str, tuple[float, ...]] = {
    "stall_after": (8.0, 15.0),
    "stale_after": (8.0, 15.0),
    "phantom_after": (30.0, 90.0),
    "grace_blocks": (1, 5),
    "lag_blocks": (15, 30),
    "node_audit_rate": (5.0, 50.0),
    "indexer_audit_rate": (0.25, 1.0),
}


class Happening(NamedTuple):
    at: float
    what: str
    market: int
    best: bool  # at the best price, if it has a price
    share: float  # of the longest that it may last, or the most that it may be
    buy: bool = True  # A lost order is a bid.

    def __str__(self) -> str:
        where = f"{'best ' * self.best}{'bid' if self.buy else 'ask'} of market {self.market}"
        return f"{self.at:g} s: {self.what}, {where} ({self.share})"


@dataclass(frozen=True)
class Conditions:
    seed: int
    sources: tuple[str, ...]
    markets: int
    busy: int  # the first so many; the rest are thin
    actions: int  # of the traders, in each 50 ms
    standing: int  # long-term orders in each market
    block_seconds: float
    stream_delay: float  # the most; it changes as the run goes
    snapshot_interval: int
    query_blocks_behind: int
    rest: bool
    rest_age: float  # before its cache adds up to a second
    rest_depth: int
    snapshot_depth: int
    rest_fails: tuple[int, ...]  # markets
    writers: int
    snapshot_gap: float
    mid_moves: float  # the chance, in each second, that a busy market's price takes a step
    repeats_sizes: bool
    settings: tuple[tuple[str, float], ...]  # those that are not the defaults
    has_faults: bool
    happenings: tuple[Happening, ...]

    def __str__(self) -> str:
        drawn = ", ".join(f"{each.name}={getattr(self, each.name)}" for each in fields(self)[1:-1])
        return "\n".join([f"  {drawn}", *(f"  {each}" for each in self.happenings)])


def draw(seed: int) -> Conditions:
    rng = random.Random(seed)
    sources = rng.choice([(NODE,), (INDEXER,), (INDEXER,), (NODE, INDEXER), (NODE, INDEXER), (NODE, INDEXER)])
    markets = rng.choice([1, 2, rng.randint(3, 8), rng.randint(3, 8), rng.randint(9, 80)])
    busy = rng.choice([0, 1, rng.randint(1, markets), markets])
    rest_depth = rng.choice([100, 100, 50, 10, 5])
    has_faults = seed % 3 != 0
    kinds = [*_NODE_FAULTS * (NODE in sources), *_INDEXER_FAULTS * (INDEXER in sources)]
    faults = rng.choices(kinds, [1 + 2 * kind.endswith(_COMMON) for kind in kinds], k=rng.randint(1, 10) * has_faults)
    happenings: list[Happening] = []
    for what in [*faults, *rng.sample(_HAPPENINGS, rng.choice([0, 0, 1, 2]))]:
        at, market = float(rng.randint(15, 190)), rng.randrange(markets)
        if happenings and rng.random() < 0.3:  # at once with the last, and in its market
            at, market = happenings[-1].at, happenings[-1].market
        happenings.append(Happening(at, what, market, rng.random() < 0.5, round(rng.random(), 2), rng.random() < 0.5))
    return Conditions(
        seed=seed,
        sources=sources,
        markets=markets,
        busy=busy,
        actions=min(rng.randint(1, 3) + busy // 20, 3 * busy),
        standing=rng.choice([4, 12, 30] if markets > 8 else [4, 12, 40, 130]),
        block_seconds=rng.choice([0.6, 0.8, 1.1]),
        stream_delay=rng.choice([0.0, 0.5, 2.0, 5.0]),
        snapshot_interval=rng.choice([0, 0, 0, 50]),
        query_blocks_behind=rng.choice([0, 0, 2, 8, 30]),
        rest=rng.random() < 0.9,
        rest_age=rng.choice([0.0, 0.1, 1.0, 2.0]),
        rest_depth=rest_depth,
        snapshot_depth=rng.choice([100, max(rest_depth, 10)]),
        rest_fails=tuple(sorted(rng.sample(range(markets), rng.choice([0, 0, min(2, markets - 1), markets // 3])))),
        writers=rng.choice([1, rng.randint(2, 5)]),
        snapshot_gap=rng.choice([0.0, 0.1, 1.0]),
        mid_moves=rng.choice([0.0, 0.05, 0.3]),
        repeats_sizes=rng.random() < 0.4,
        settings=tuple((name, rng.choice(values)) for name, values in _OTHER_SETTINGS.items() if rng.random() < 0.1),
        has_faults=has_faults,
        happenings=tuple(sorted(happenings)),
    )
