"""The questions that the node and the Indexer answer differently, each with the answer of a source that has none."""

from sidecar.book.raw import Level
from sidecar.detect.lag import Lateness
from sidecar.detect.market import Market
from sidecar.detect.stalls import Stream
from sidecar.incidents.incident import Evidence


class SourceHooks:
    """A base of `Feed`. A source's feed overrides those that it can answer."""

    def _may_have_stopped(self, market: Market) -> bool:
        """Decides whether this book's updates may have stopped or be late, though its stream goes on."""
        return False

    def _whose_loss(self, market: Market, level: Level) -> Evidence:
        """Returns the evidence on whose fault it is that this level was never removed."""
        return {}

    def _lateness(self, stream: Stream) -> Lateness:
        """Returns how late a connection's books are, on a source where they come by another path than its heights."""
        return Lateness()

    def _undated_blocks(self) -> int:
        """Counts the blocks that have come since the last whose time we know, beyond the few that are usual."""
        return 0

    def _witness_agreed_at(self, market: Market) -> float | None:
        """Returns when a witness last had the same best prices as this book."""
        return None

    def _is_proved_wrong_at(self, market: Market, rank: int) -> bool:
        """Decides whether the source's own stream has shown our book to be wrong at this price."""
        return False

    def _notices(self) -> list[str]:
        """Returns a sentence for each thing that is wrong with how this source is set up."""
        return []
