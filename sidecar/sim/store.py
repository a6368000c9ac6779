"""The simulated Indexer's own copy of a book."""

from sidecar.sim.exchange import Pair

DEPTH = 100
_DELETE_AFTER = 10.0


class Store:
    def __init__(self, pair: Pair) -> None:
        self.pair = pair
        self.levels: dict[bool, dict[int, tuple[int, float]]] = {True: {}, False: {}}  # subticks -> size, when set

    def copy(self) -> "Store":
        other = Store(self.pair)
        other.levels = {buy: dict(levels) for buy, levels in self.levels.items()}
        return other

    def put(self, buy: bool, subticks: int, size: int, now: float) -> None:
        if size:
            self.levels[buy][subticks] = (size, now)
        else:
            self.levels[buy].pop(subticks, None)

    def snapshot(self, *, for_rest: bool = False, depth: int = DEPTH) -> dict[str, list[dict[str, str]]]:
        crossed, pair = set(self._crossed(for_rest)), self.pair
        return {
            name: [
                {"price": pair.price(subticks), "size": pair.size(self.levels[buy][subticks][0])}
                for subticks in sorted(self.levels[buy], reverse=buy)
                if (buy, subticks) not in crossed
            ][:depth]
            for name, buy in (("bids", True), ("asks", False))
        }

    def delete_crossed(self, now: float) -> list[tuple[bool, int]]:
        """No client is told. Returns the side and price of each."""
        old = [(buy, price) for buy, price in self._crossed() if now - self.levels[buy][price][1] > _DELETE_AFTER]
        for buy, price in old:
            del self.levels[buy][price]
        return old

    def _crossed(self, for_rest: bool = False) -> list[tuple[bool, int]]:
        """Of each crossed pair of levels, the older. For REST, a bid also stays if it is the larger."""
        bids, asks = sorted(self.levels[True]), sorted(self.levels[False], reverse=True)
        losers = []
        while bids and asks and bids[-1] >= asks[-1]:
            (bid_size, bid_at), (ask_size, ask_at) = self.levels[True][bids[-1]], self.levels[False][asks[-1]]
            buy = bid_at <= ask_at and not (for_rest and bid_size > ask_size)
            losers.append((buy, (bids if buy else asks).pop()))
        return losers
