"""released-names.txt lists each released module with its public names. A release adds to it, and nothing leaves it."""

from importlib import import_module
from operator import attrgetter
from pathlib import Path


def test_every_released_name_is_still_where_it_was():
    gone = []
    for module, *names in map(str.split, (Path(__file__).parent / "released-names.txt").read_text().splitlines()):
        for name in names:
            try:
                attrgetter(name)(import_module(module))
            except AttributeError:
                gone.append(f"{module}.{name}")
    assert gone == []
