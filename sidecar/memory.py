"""Handing freed memory back to the system."""

import ctypes
import gc
import sys

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def give_back() -> None:
    """glibc keeps what a large message needed for a moment, tens of megabytes, for the life of the process."""
    if _trim is not None:
        _trim(0)


def collect_rarely() -> None:
    """Books are many small long-lived objects; by default the collector would walk them all again and again."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)
