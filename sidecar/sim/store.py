"""The simulated Indexer's own copy of a book."""

from sidecar.sim.exchange import Pair

_SNAPSHOT_DEPTH = 100
_DELETE_AFTER = 10.0


class Store:
    def __init__(self, pair: Pair) -> None:
        self.pair = pair
        self.levels: dict[bool, dict[int, tuple[int, float]]] = {True: {}, False: {}}  # subticks -> size, when set

    def put(self, buy: bool, subticks: int, size: int, now: float) -> None:
        if size:
            self.levels[buy][subticks] = (size, now)
        else:
            self.levels[buy].pop(subticks, None)

    def snapshot(self) -> dict[str, list[dict[str, str]]]:
        crossed, pair = set(self._crossed()), self.pair
        return {
            name: [
                {"price": pair.price(subticks), "size": pair.size(self.levels[buy][subticks][0])}
                for subticks in sorted(self.levels[buy], reverse=buy)
                if (buy, subticks) not in crossed
            ][:_SNAPSHOT_DEPTH]
            for name, buy in (("bids", True), ("asks", False))
        }

    def delete_crossed(self, now: float) -> None:
        """No client is told."""
        for buy, subticks in self._crossed():
            if now - self.levels[buy][subticks][1] > _DELETE_AFTER:
                del self.levels[buy][subticks]

    def _crossed(self) -> list[tuple[bool, int]]:
        """Of each crossed pair of levels, the older."""
        bids, asks = sorted(self.levels[True]), sorted(self.levels[False], reverse=True)
        losers = []
        while bids and asks and bids[-1] >= asks[-1]:
            buy = self.levels[True][bids[-1]][1] <= self.levels[False][asks[-1]][1]
            losers.append((buy, (bids if buy else asks).pop()))
        return losers
