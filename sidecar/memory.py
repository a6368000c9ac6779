"""Handing freed memory back to the system."""

import ctypes
import sys

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def give_back() -> None:
    """glibc keeps what a large message needed for a moment, tens of megabytes, for the life of the process."""
    if _trim is not None:
        _trim(0)
