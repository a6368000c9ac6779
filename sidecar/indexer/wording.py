"""The Indexer's findings in words."""

from sidecar.detect.crossing import level_in_words
from sidecar.detect.market import Market
from sidecar.incidents.incident import Evidence

_GAP = "; it has not changed since the snapshot, so the gap after that may be to blame"
_WHO_LOST_IT = {
    "connection": "It was this connection and not the venue",
    "store": "The Indexer's store had lost this book",
    "stream": "No message id is missing, so the Indexer sent that removal to nobody",
}


def lost(level: Evidence, evidence: Evidence) -> tuple[str, Evidence]:
    if evidence["fault"] == "unknown":
        why = "a new snapshot lacks it" if evidence.get("by_snapshot") else "REST does not reach it"
        said = f"has been gone from the node for {evidence['lacked_seconds']:.0f} s, and {why}"
        return _finding(level, f"{said}. Whose fault that is, is not known", evidence)
    said = "is gone from the Indexer's own book, by two REST answers, and no removal came"
    return _finding(level, f"{said}. {_WHO_LOST_IT[evidence['fault']]}", evidence)


def phantom(level: Evidence, evidence: Evidence) -> tuple[str, Evidence]:
    said = f"stands on the Indexer, and the node has not had it for {evidence['lacked_seconds']:.0f} s"
    if evidence["fault"] == "store":
        return _finding(level, f"{said}. REST does not deny it, so it was the venue and not this connection", evidence)
    if evidence.get("node_has_lost"):
        why = "The node's stream has lost something in this market, so it may be the node's book that is wrong"
        return _finding(level, f"{said}. {why}", evidence)
    why = "may have stopped" if evidence["rest_asked"] else "could not be asked"
    return _finding(level, f"{said}. REST {why}, so it was either the venue or this connection", evidence)


def absent(level: Evidence, evidence: Evidence) -> tuple[str, Evidence]:
    said = f"has stood on the node for {evidence['lacked_seconds']:.0f} s, and the Indexer's stream and REST lack it"
    blame = (
        "The chain has it, so it was the venue" if evidence["fault"] == "store" else "Whose fault that is, is not known"
    )
    return _finding(level, f"{said}. {blame}", evidence)


def _store_loss(why: str) -> tuple[str, Evidence]:
    return f"{why}. The Indexer's store has lost them, so a new subscriber gets a wrong book", {"fault": "store"}


def _mismatches(market: Market, kind: str, sizes: dict[int, int]) -> str:
    """`sizes` are REST's, by rank."""
    rank, size = next(iter(sizes.items()))
    example = f"{market.book.side_of(rank).name} {market.price(abs(rank))}"
    if kind == "store_mismatch":
        return f"REST lacks {len(sizes)} levels of {market.name} that our stream and the node hold, such as {example}"
    wrong = f"REST has {len(sizes)} levels of {market.name} that the stream left out or sized otherwise"
    return f"{wrong}, such as {example} x {market.size(size)}"


def _finding(level: Evidence, said: str, evidence: Evidence) -> tuple[str, Evidence]:
    gap = _GAP if evidence["since_snapshot"] else ""
    return f"{level_in_words(level)} {said}{gap}", {"level": level, **evidence}
