"""What a source says about its markets, and choosing among them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from sidecar import limits
from sidecar.text import printable, suggestion


@dataclass(frozen=True, slots=True)
class Listing:
    name: str  # the ticker, or the CLOB pair id where there is none to be had
    pair: int | None = None
    price_exponent: int | None = None  # price = subticks x 10^this
    size_exponent: int | None = None  # size = quantums x 10^this
    oracle: int | None = None  # the id of its oracle price feed
    settled: bool = False

    def __post_init__(self) -> None:
        if not has_sane_units(self.price_exponent or 0, self.size_exponent or 0):
            raise ValueError("a market's units are out of range")

    def _is_named(self, name: str) -> bool:
        """Decides whether this is the market that a ticker in any case, or a pair id, means."""
        return name.upper() in (self.name.upper(), str(self.pair))


@dataclass(frozen=True, slots=True)
class Selection:
    listings: list[Listing]
    unknown: list[str]  # asked for and not listed
    problems: list[str]
    _settled: list[Listing] = field(default_factory=list, compare=False)  # whether they were asked for or not


def has_sane_units(*exponents: int) -> bool:
    return max(map(abs, exponents)) <= limits.DECIMAL_PLACES


def is_ticker(text: object) -> bool:
    """Whether upstream text is fit to be a label. Tickers of digits alone would clash with pair ids."""
    return (
        isinstance(text, str) and 0 < len(text) <= limits.TICKER_CHARACTERS and text.isprintable() and not is_pair(text)
    )


def is_pair(name: str) -> bool:
    return name.isascii() and name.isdigit()


def unlisted(name: str) -> Listing:
    """All that can be said of a market without a market list."""
    return Listing(name, pair=int(name)) if is_pair(name) else Listing(name)


def select(wanted: Sequence[str], listed: Sequence[Listing]) -> Selection:
    """Resolve tickers and pair ids against a market list. Wanting none in particular means all."""
    settled = [listing for listing in listed if listing.settled]
    if not wanted:
        return Selection([listing for listing in listed if not listing.settled], [], [], settled)
    known = {listing.name.upper(): listing for listing in listed}
    known |= {str(listing.pair): listing for listing in listed if listing.pair is not None}
    chosen: dict[str, Listing] = {}
    unknown, problems = [], []
    for name in wanted:
        listing = known.get(name.upper())
        if listing is None:
            unknown.append(name)
            hint = "" if is_pair(name) else suggestion(name, (other.name for other in listed))
            problems.append(f"unknown market {printable(name)}.{hint}")
        elif listing.settled:
            problems.append(f"market {listing.name} is settled and has no book. Take it out of --markets.")
        else:
            chosen[listing.name] = listing
    return Selection(list(chosen.values()), unknown, problems, settled)
