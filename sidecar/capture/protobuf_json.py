"""The protobuf JSON that dYdX's example client logs, back to wire bytes."""

from typing import Any

from google.protobuf import json_format
from v4_proto.dydxprotocol.clob.query_pb2 import StreamOrderbookUpdatesResponse

from sidecar.limits import Undecodable
from sidecar.text import printable

_HEIGHT = ("blockHeight", "block_height")
_EVENTS = ("orderPlace", "order_place", "orderRemove", "order_remove", "orderUpdate", "order_update")


def to_wire(message: dict[str, Any]) -> bytes:
    """JSON has names rather than field numbers, so every layout can be read as D once its height is moved."""
    updates = message.get("updates", [])
    if not isinstance(updates, list) or not all(isinstance(update, dict) for update in updates):
        raise Undecodable("its updates are not a list of objects")
    if any(key in update for update in updates for key in _EVENTS):
        updates = [{"orderbookUpdate": {"updates": updates, "snapshot": message.get("snapshot", False)}}]
    shared = {key: message[key] for key in _HEIGHT if key in message}
    try:
        response = json_format.ParseDict(
            {"updates": [shared | update for update in updates]},
            StreamOrderbookUpdatesResponse(),
            ignore_unknown_fields=True,
        )
    except (json_format.ParseError, ValueError, TypeError, OverflowError, RecursionError, SystemError) as error:
        raise Undecodable(printable(str(error), 200)) from error
    data: bytes = response.SerializeToString()
    return data


def has_partial_snapshots(message: dict[str, Any]) -> bool:
    """Layouts A and B, where a snapshot speaks only for the markets in it, have the height at the top."""
    return any(key in message for key in _HEIGHT)


def is_snapshot(message: dict[str, Any]) -> bool:
    """Of a message that to_wire has taken."""
    books = (update.get("orderbookUpdate") or update.get("orderbook_update") for update in message["updates"])
    return any(isinstance(part, dict) and part.get("snapshot") for part in (message, *books))
