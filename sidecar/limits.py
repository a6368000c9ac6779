"""Bounds on what outside input may make us hold. docs/limits.md says what happens past each."""

MIB = 1 << 20

NODE_MESSAGE_BYTES = 64 * MIB  # a snapshot of about 460,000 orders
INDEXER_MESSAGE_BYTES = 8 * MIB
FRAME_BYTES = NODE_MESSAGE_BYTES
CONFIG_BYTES = 1 * MIB

MARKETS = 2_000
ORDERS = 500_000
EVENTS_PER_MESSAGE = 2 * ORDERS  # a snapshot has a placement and an update for each order
FIELDS_PER_MESSAGE = 7 * EVENTS_PER_MESSAGE
INDEXER_LEVELS = 500_000
EVICTED_ORDERS = 50_000
MISSING_IDS = 10_000
CAPTURE_SOCKETS = 200  # open at once in somebody's log
REPLAYED_INCIDENTS = 20_000  # of each source, kind and reason

TICKER_CHARACTERS = 128
NUMBER_CHARACTERS = 100
DECIMAL_PLACES = 36  # and as many digits before the point


class Undecodable(ValueError):
    """A message that cannot be applied, so the books it may have touched can no longer be trusted."""

    anomaly = "undecodable"


class OverLimit(Undecodable):
    anomaly = "over_limit"
