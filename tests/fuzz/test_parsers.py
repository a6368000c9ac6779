import gzip
import io
import json
import os
import random
import re
from pathlib import Path

import pytest

from sidecar.recording.format import FRAME, MAGIC
from tests.fuzz import targets

RECORDINGS = Path(__file__).parents[1] / "recording"

ODD_VALUES = [b"null", b"-1", b"0", b"true", b"[]", b"{}", b'""', b'"\\ud800"', b"1e999", b"9" * 400, b"NaN", b'[[""]]']
VALUE = re.compile(rb'"[^"]*"|[0-9.]+')


def mutated(rng, data):
    for _ in range(rng.randint(1, 3)):
        at, roll = rng.randrange(len(data) + 1), rng.random()
        if roll < 0.4 and (value := VALUE.search(data, at)):
            data = data[: value.start()] + rng.choice(ODD_VALUES) + data[value.end() :]
        elif roll < 0.8:
            data = data[:at] + rng.randbytes(1) + data[at + 1 :]
        else:
            data = data[:at] + data[rng.randrange(len(data) + 1) :]
    return data


@pytest.mark.parametrize("target", targets.SEEDS, ids=lambda target: target.__name__)
def test_no_mutation_of_good_input_breaks_a_parser(target):
    rng = random.Random(0)
    for _ in range(1000):
        target(mutated(rng, rng.choice(targets.SEEDS[target])))


def altered(value):
    """Copies of a JSON value, each with one part replaced by something odd."""
    yield from (None, -1, 0, 10**9, 10**400, "", "x", "\ud800", [], {})
    if isinstance(value, dict):
        for key, part in value.items():
            yield from (value | {key: other} for other in altered(part))
    elif isinstance(value, list) and value:
        yield from ([other, *value[1:]] for other in altered(value[0]))


@pytest.mark.parametrize(
    ("version", "every"), [(1, 1), *((each, int(os.environ.get("FUZZ_EVERY", "7"))) for each in (2, 3, 4))]
)
def test_no_value_in_a_recordings_own_frames_breaks_replay(version, every):
    """Mutating bytes seldom gets past a frame's length, so this alters the JSON inside and frames it again."""
    flight = RECORDINGS / f"format-{version}/flight.rec.gz"
    data, frames, seen = io.BytesIO(gzip.decompress(flight.read_bytes())), [], set()
    assert data.read(len(MAGIC)) == MAGIC
    while head := data.read(FRAME.size):
        *fields, length = FRAME.unpack(head)
        frames.append((fields, data.read(length)))
    # Left out: the empty books of the pair ids that are subscribed to ahead.
    frames = [each for each in frames if not re.match(rb'{"source":"node","market":"[0-9]', each[1])]
    packed = [FRAME.pack(*fields, len(payload)) + payload for fields, payload in frames[:60]]
    for at, (fields, payload) in enumerate(frames[:60]):
        shape = fields[0], b'"source":"node"' in payload, b'"crossing":null' in payload
        if fields[0] not in (1, 2, 3) and shape not in seen:
            seen.add(shape)
            for other in map(str.encode, map(json.dumps, list(altered(json.loads(payload)))[::every])):
                frame = FRAME.pack(*fields, len(other)) + other
                targets.recording(b"".join([MAGIC, *packed[:at], frame, *packed[at + 1 :]]))
    assert len(seen) >= 6 + (version == 1)
