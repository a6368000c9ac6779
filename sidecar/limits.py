"""Bounds on what outside input may make us hold. docs/limits.md says what happens past each."""

from typing import NamedTuple

MIB = 1 << 20

BYTES_PER_ORDER = 160  # in a snapshot, which takes about 145
ORDERS = 500_000  # the default of --max-orders; node_bounds scales the next three with it
NODE_MESSAGE_BYTES = ORDERS * BYTES_PER_ORDER
EVENTS_PER_MESSAGE = 2 * ORDERS  # a snapshot has a placement and an update for each order
FIELDS_PER_MESSAGE = 7 * EVENTS_PER_MESSAGE
_DEFAULT, _FEWEST = ORDERS, 10_000
EVENT_BYTES = 1 * MIB  # of one fill, or of the 1,024 events that are decoded together
ID_BYTES_PER_ORDER = 80  # on average, at the limit; real ids take about 55

INDEXER_MESSAGE_BYTES = 8 * MIB
INDEXER_MESSAGE_VALUES = 200_000  # each takes up to a hundred bytes once parsed
FRAME_BYTES = 64 * MIB
UNPACKING_BYTES = 128 * MIB  # that a compressed file may ask for as its window
REPLAYED_FILES, OPEN_FILES = 100_000, 800
CONFIG_BYTES = 1 * MIB

MARKETS = 2_000
INDEXER_LEVELS = 500_000  # or --max-orders, if that is less
EVICTED_ORDERS = 50_000
_PROVEN_ORDERS = 1_000  # ghosts and lost placements in one book
MISSING_IDS = 10_000
CAPTURE_SOCKETS = 200  # open at once in somebody's log
REPLAYED_INCIDENTS = 20_000  # of each source, kind and reason

LAST_TIMESTAMP = 253_402_300_799  # the end of year 9999
TICKER_CHARACTERS = 128
NUMBER_CHARACTERS = 100
DECIMAL_PLACES = 36  # and as many digits before the point


class NodeBounds(NamedTuple):
    message_bytes: int
    events: int
    fields: int


def node_bounds(max_orders: int | None) -> NodeBounds:
    """Of one message. However few orders may rest, a busy moment must fit."""
    share = max(max_orders, _FEWEST) / _DEFAULT if max_orders else 1
    return NodeBounds(*(round(share * each) for each in (NODE_MESSAGE_BYTES, EVENTS_PER_MESSAGE, FIELDS_PER_MESSAGE)))


class Undecodable(ValueError):
    """A message that cannot be applied, so the books it may have touched can no longer be trusted."""

    anomaly = "undecodable"


class OverLimit(Undecodable):
    anomaly = "over_limit"


UNUSABLE = (Undecodable.anomaly, OverLimit.anomaly)
