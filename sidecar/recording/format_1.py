"""A checkpoint of format 1, dealt out to the parts that restore it. A part that it knows nothing of starts afresh."""

import json
from typing import Any

from sidecar import typed_json
from sidecar.recording.states import BookState, SourceState


def source_parts(state: SourceState) -> dict[str, Any]:
    old = json.loads(typed_json.dumps(state))
    parts = {"feed": old, "stalls": old["progress"], "ids": old["ids"]}
    if node := old["node"]:
        parts |= {"feed": node | {"feed": old}, "removals": node}
        parts |= {"snapshots": node["has_snapshot"], "silence": node["quiet"]}
    return parts


def book_parts(state: BookState) -> dict[str, Any]:
    if state.bids is None or state.asks is None:
        raise ValueError("a book lacks a side")
    old = json.loads(typed_json.dumps(state))
    marks = {"bid_marks": old["bids"]["marks"], "ask_marks": old["asks"]["marks"]}
    return {"books": old, "crossings": old | marks}
