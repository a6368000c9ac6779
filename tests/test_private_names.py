"""The check that whatever has been added since the last release is private."""

import griffe
import pytest

from tools._private_names import complaints

CLASSES = "class Base:\n    def tick(self): ...\nclass Feed(Base):\n    def __init__(self):\n        self.height = 0\n"
RELEASED = {"feed.py": CLASSES}


def complaints_about(changed_files, exceptions=()):
    with (
        griffe.temporary_visited_package("package", RELEASED) as released,
        griffe.temporary_visited_package("package", RELEASED | changed_files) as current,
    ):
        return complaints(released, current, exceptions)


@pytest.mark.parametrize(
    ("changed_files", "name"),
    [
        ({"proofs.py": "def prove(): ..."}, "proofs"),
        ({"feed.py": CLASSES + "LIMIT = 1"}, "feed.LIMIT"),
        ({"feed.py": CLASSES + "class Proof:\n    def judge(self): ..."}, "feed.Proof"),
        ({"feed.py": CLASSES + "    def judge(self): ..."}, "feed.Feed.judge"),
        ({"feed.py": CLASSES + "        self.doubt = 0"}, "feed.Feed.doubt"),
        ({"feed.py": CLASSES.replace("class Feed", "    def judge(self): ...\nclass Feed")}, "feed.Base.judge"),
        ({"feed.py": CLASSES + "from package._new import Proof\n__all__ = ['Proof']"}, "feed.Proof"),
        (
            {"feed.py": "from package._moved import Base, Feed", "_moved.py": CLASSES + "    def judge(self): ..."},
            "feed.Feed.judge",
        ),
        (
            {"feed.py": "class _Mixin:\n    def judge(self): ...\n" + CLASSES.replace("(Base)", "(Base, _Mixin)")},
            "feed._Mixin.judge",
        ),
    ],
)
def test_a_new_public_name_is_named_once_unless_it_is_an_exception(changed_files, name):
    (complaint,) = complaints_about(changed_files)
    assert complaint.startswith(f"package.{name} is new and public.")
    assert complaints_about(changed_files, {f"package.{name}"}) == []


@pytest.mark.parametrize(
    "changed_files",
    [
        {"_proofs.py": "class Proof:\n    def judge(self): ..."},
        {"feed.py": CLASSES + "        self._doubt = 0\n    def __len__(self): ...\nclass _Proof:\n    kind = 1"},
        {"feed.py": CLASSES + "    def tick(self): ..."},
        {"feed.py": "import json\nfrom package._proofs import Proof\n" + CLASSES, "_proofs.py": "class Proof: ..."},
        {"feed.py": "from package._moved import Base, Feed", "_moved.py": CLASSES},
        {"feed.py": "from elsewhere import Base, Feed"},
    ],
)
def test_private_names_overrides_imports_and_moves_pass(changed_files):
    assert complaints_about(changed_files) == []


def test_an_exception_that_is_not_needed_fails():
    (complaint,) = complaints_about({}, {"package.feed.Feed"})
    assert "take it out" in complaint
