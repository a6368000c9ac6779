"""A checkpoint of format 2, whose Indexer audits had other parts, dealt out to those that restore it."""

from typing import Any


def source_parts(parts: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(frozen := parts.get("frozen"), dict):
        return parts
    flows = {number: {"heard_at": at} for number, at in dict(frozen["heard_at"]).items()}
    return parts | {"timing": flows, "findings": frozen["patience"]}


def book_parts(parts: dict[str, Any]) -> dict[str, Any]:
    parts = dict(parts)
    if activity := parts.get("frozen"):
        parts |= {"timing": activity, "books": parts["books"] | {"heard_at": activity["heard_at"]}}
    if (looks := parts.get("audit")) and looks["at"] is not None:
        # It kept only where REST differed, and took each answer to be of the present.
        doubts = {
            rank: {"size": each["size"], "first": each["since"], "dated": each["since"]}
            for rank, each in looks["doubts"].items()
            if not each["counted"]
        }
        parts["rest"] = {"last": {"at": looks["at"], "reach": {}, "packed": ""}, "doubts": doubts}
    if suspects := parts.get("phantoms"):
        parts["twins"] = {"extra": suspects}
        parts["ledger"] = [int(rank) for rank, each in suspects.items() if each["counted"]]
    return parts
