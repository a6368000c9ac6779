"""The Indexer's JSON, checked and turned into exact numbers."""

import json
from datetime import datetime
from typing import Annotated, Any, Literal

import msgspec

from sidecar import limits
from sidecar.book import numbers
from sidecar.limits import OverLimit, Undecodable
from sidecar.markets import Listing, is_pair, is_ticker

ORDERBOOK, BLOCK_HEIGHT, MARKETS = "v4_orderbook", "v4_block_height", "v4_markets"
UPDATES = ("channel_data", "channel_batch_data")
BOOKS_PER_CONNECTION = 32
DEPTH = 100  # levels on each side of a snapshot or a REST book
_SIDES = ("bids", "asks")
_LARGEST_COUNT = 1 << 63
_DIGITS = limits.DECIMAL_PLACES

LevelChange = tuple[bool, int, int]  # is a bid, price, size
# A number with a fraction must never pass through a float.
_decode_strictly = msgspec.json.Decoder(float_hook=str).decode
_decode_leniently = json.JSONDecoder(parse_float=str).decode


def _decode(data: bytes) -> Any:
    try:
        return _decode_strictly(data)
    except ValueError:  # such as half a character in an error's text, which JavaScript will write
        return _decode_leniently(data.decode())


def parse(data: bytes) -> dict[str, Any]:
    if len(data) > limits.INDEXER_MESSAGE_BYTES:
        raise OverLimit(f"it is larger than {limits.INDEXER_MESSAGE_BYTES // limits.MIB} MiB")
    if len(data) > limits.INDEXER_MESSAGE_VALUES and sum(map(data.count, b",[{")) > limits.INDEXER_MESSAGE_VALUES:
        raise OverLimit(f"it has more than {limits.INDEXER_MESSAGE_VALUES:,} values")
    try:
        frame = _decode(data)
    except (ValueError, RecursionError) as error:
        raise Undecodable(f"it is not JSON ({error})") from error
    if not isinstance(frame, dict):
        raise Undecodable("it is not a JSON object")
    return frame


def text(frame: dict[str, Any], key: str) -> str:
    value = frame.get(key)
    return value if isinstance(value, str) else ""


def message_id(frame: dict[str, Any]) -> int | None:
    value = frame.get("message_id")
    return value if type(value) is int and 0 <= value < _LARGEST_COUNT else _count(value)


def level_changes(contents: object) -> list[LevelChange]:
    """The levels of a snapshot, an update or a batch of updates, in order."""
    changes = []
    for part in contents if isinstance(contents, list) else (contents,):
        if not isinstance(part, dict) or (part and "bids" not in part and "asks" not in part):
            raise Undecodable("its contents have neither bids nor asks")
        for side, is_bid in (("bids", True), ("asks", False)):
            levels = part.get(side)
            if levels is None:
                continue
            if not isinstance(levels, list):
                raise Undecodable(f"its {side} are not a list")
            for level in levels:
                if isinstance(level, list) and len(level) >= 2:
                    price, size = _number(level[0]), _number(level[1])
                elif isinstance(level, dict):
                    price, size = _number(level.get("price")), _number(level.get("size"))
                else:
                    raise Undecodable("a level is not a price and a size")
                if not price:
                    raise Undecodable("a level has a price of zero")
                changes.append((is_bid, price, size))
    return changes


class _Part(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    bids: tuple[tuple[str, str], ...] = ()
    asks: tuple[tuple[str, str], ...] = ()


class _Update(msgspec.Struct, gc=False):
    type: Literal["channel_data", "channel_batch_data"]
    channel: Literal["v4_orderbook"]
    id: str
    message_id: Annotated[int, msgspec.Meta(ge=0, lt=_LARGEST_COUNT - 1)]
    contents: list[_Part] | _Part


_decode_update = msgspec.json.Decoder(_Update).decode


def book_update(data: bytes) -> tuple[str, int, list[LevelChange]] | None:
    """The market, id and changes of an update as the Indexer writes them all. None leaves it to the checked way.

    This is `level_changes(parse(data)["contents"])`, with `numbers.parse` written in, for the hottest path.
    """
    if len(data) > limits.INDEXER_MESSAGE_VALUES or not data.isascii() or b"\\" in data:
        return None
    changes: list[LevelChange] = []
    add, scales = changes.append, numbers.SCALES
    try:
        update = _decode_update(data)
        for part in update.contents if isinstance(update.contents, list) else [update.contents]:
            is_bid = not part.asks
            if part.bids and not is_bid:
                return None
            for price, size in part.bids or part.asks:
                whole, _, fraction = price.partition(".")
                if not (len(price) <= _DIGITS and (digits := whole + fraction).isdigit() and (units := int(digits))):
                    return None
                scaled = units * scales[len(fraction)]
                if size == "0":
                    add((is_bid, scaled, 0))
                    continue
                whole, _, fraction = size.partition(".")
                if not (len(size) <= _DIGITS and (digits := whole + fraction).isdigit()):
                    return None
                add((is_bid, scaled, int(digits) * scales[len(fraction)]))
    except (ValueError, RecursionError):
        return None
    return update.id, update.message_id, changes


def _number(value: object) -> int:
    if type(value) is str:
        return numbers.parse(value)
    if type(value) is int:
        return numbers.parse(str(value))
    raise Undecodable("a price or size is not a number")


def block(contents: object) -> tuple[int, float | None]:
    """The height and time in a v4_block_height message, or in the answer to GET /v4/height."""
    latest = contents[-1] if isinstance(contents, list) and contents else contents
    if not isinstance(latest, dict):
        raise Undecodable("it has no block height")
    height = _count(latest.get("blockHeight", latest.get("height")))
    if height is None:
        raise Undecodable("its block height is not a whole number")
    try:
        moment = datetime.fromisoformat(latest["time"])
    except (KeyError, TypeError, ValueError):
        return height, None
    return height, moment.timestamp() if moment.tzinfo else None


def listings(contents: object) -> list[Listing]:
    """The markets in a v4_markets snapshot, or in the answer to GET /v4/perpetualMarkets."""
    markets = contents.get("markets") if isinstance(contents, dict) else None
    if not isinstance(markets, dict) or not markets:
        raise Undecodable("it lists no markets")
    if len(markets) > limits.MARKETS:
        raise OverLimit(f"it lists more than {limits.MARKETS:,} markets")
    return [
        Listing(ticker, pair=_count(market.get("clobPairId")), settled=market.get("status") == "FINAL_SETTLEMENT")
        for ticker, market in markets.items()
        if is_ticker(ticker) and isinstance(market, dict)
    ]


def _count(value: object) -> int | None:
    """Also as text, or with the .0 that a trip through a spreadsheet or a data frame adds."""
    text = str(value).removesuffix(".0") if type(value) in (int, str) else ""
    return int(text) if is_pair(text) and len(text) < 19 else None


def request(action: str, channel: str, market: str | None = None, batched: bool = False) -> dict[str, Any]:
    frame: dict[str, Any] = {"type": action, "channel": channel}
    if market is not None:
        frame["id"] = market
        if action == "subscribe":
            frame["batched"] = batched
    return frame
