"""What a stored file may hold, and what is refused."""

import json
from dataclasses import dataclass, field
from typing import Any

import pytest

from sidecar import typed_json

LONG_PRICE = 10**70


@dataclass(slots=True)
class Inner:
    count: int


@dataclass
class Stored:
    name: str = ""
    age: float | None = None
    id: bytes = b""
    levels: dict[int, tuple[bool, int]] = field(default_factory=dict)
    inner: list[Inner] = field(default_factory=list)
    evidence: dict[str, Any] = field(default_factory=dict)


def test_what_is_written_reads_back_with_long_numbers_and_whatever_an_untyped_field_holds():
    levels = {-LONG_PRICE: (True, LONG_PRICE), LONG_PRICE: (False, 0), 7: (False, -1)}
    value = Stored("é", 1.5, b"\0\xff", levels, [Inner(2)], {"said": "\ud800", "far": 1e300})
    assert typed_json.loads(Stored, typed_json.dumps(value)) == value
    assert typed_json.read(Stored, value) == value


def test_unknown_keys_are_ignored_and_a_whole_number_is_a_float():
    value = typed_json.loads(Stored, b'{"age": 2, "later": [1e999, "\\ud800"]}')
    assert value == Stored(age=2.0) and type(value.age) is float


@pytest.mark.parametrize(
    "wrong",
    [
        [],
        {"name": 1},
        {"name": None},
        {"name": "\ud800"},
        *({"age": each} for each in ("1", True, 1e15, -(10**15), 10**400, float("nan"), float("inf"))),
        *({"id": each} for each in ("not base64!", "é", "\ud800")),
        *({"levels": {key: [True, 1]}} for key in ("one", "1.5", "\ud800")),
        *({"levels": {"1": each}} for each in ([True], [True, 1, 2], [1, 1], [True, 1.0], [True, 1 << 256])),
        *({"inner": [each]} for each in ({}, {"count": True}, {"count": -(1 << 256)})),
        {"evidence": []},
    ],
    ids=lambda wrong: ascii(wrong)[:40],
)
def test_a_wrong_type_or_a_value_out_of_range_is_a_value_error(wrong):
    with pytest.raises(ValueError):
        typed_json.loads(Stored, json.dumps(wrong).encode())


def test_deep_nesting_is_a_value_error():
    with pytest.raises(ValueError, match="not a Stored"):
        typed_json.loads(Stored, b"[" * 100_000)
