import random
import re
from pathlib import Path

import pytest

from tests.fuzz import targets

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


@pytest.mark.parametrize("path", sorted((Path(__file__).parent / "findings").glob("*")), ids=lambda path: path.name)
def test_what_fuzzing_once_found_stays_fixed(path):
    getattr(targets, path.name.partition("-")[0])(path.read_bytes())
