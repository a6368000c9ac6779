"""The mainnet recordings: their frames, the right answers, and re-encoding them."""

from google.protobuf.json_format import MessageToJson
from v4_proto.dydxprotocol.clob.query_pb2 import StreamOrderbookUpdatesResponse as Response

from sidecar.sim import encode

# market -> best bid and size, best ask and size, bid and ask levels
FINAL_D = {
    "0": (["10033700000", "4548000000"], ["10033800000", "275000000"], 623, 448),
    "1": (["3632000000", "12567000000"], ["3632200000", "10000000"], 557, 450),
}
FINAL = {
    "node-d-long.bin": FINAL_D,
    "node-d-late.bin": FINAL_D,
    "node-c.bin": {"0": (["6037400000", "6737000000"], ["6037500000", "1157000000"], 207, 199)},
    "node-b.bin": {"0": (["6760800000", "2502000000"], ["6760900000", "1203000000"], 323, 168)},
    "indexer-mainnet-batched.jsonl": {"ETH-USD": (["2356", "2.122"], ["2356.4", "2.121"], 83, 86)},
    "indexer-crossed.jsonl": {"ETH-USD": (["1578.933", "1.262912"], ["1577.24", "0.083572"], 365, 373)},
}


def summary(books, markets):
    return {
        each["market"]: (each["bids"][0][:2], each["asks"][0][:2], len(each["bids"]), len(each["asks"]))
        for each in books
        if each["market"] in markets
    }


def frames(path):
    """(receive time in ms, or None; message)"""
    found, timed = [], path.name != "node-b.bin"
    with path.open("rb") as file:
        while prefix := file.read(10 if timed else 4):
            found.append((int.from_bytes(prefix[:6]) if timed else None, file.read(int.from_bytes(prefix[-4:]))))
    return found


def messages(path):
    return [message for _, message in frames(path)]


def as_json(message):
    return MessageToJson(Response.FromString(message), indent=None)


def timed_file(timed_messages):
    return b"".join(ms.to_bytes(6) + len(message).to_bytes(4) + message for ms, message in timed_messages)


def in_layout(layout, message):
    """A layout D message as an older node would have sent it."""
    updates = []
    for update in Response.FromString(message).updates:
        if update.HasField("orderbook_update"):
            kind = "snapshot" if update.orderbook_update.snapshot else "book"
            parts = [event.SerializeToString() for event in update.orderbook_update.updates]
        elif update.HasField("order_fill") and layout == "A":  # it has no fills: totals come as updates
            totals = zip(update.order_fill.orders, update.order_fill.fill_amounts, strict=True)
            kind, parts = "book", [encode.total_filled(order.order_id.SerializeToString(), n) for order, n in totals]
        elif update.HasField("order_fill"):
            kind, parts = "fill", [update.order_fill.SerializeToString()]
        else:
            continue
        last = updates[-1] if updates else None
        if last and (last.kind, last.height) == ("book", update.block_height) and kind == "book":
            last.parts.extend(parts)
        else:
            updates.append(encode.Update(kind, 0, update.block_height, update.exec_mode, parts))
    return encode.messages(layout, updates)
