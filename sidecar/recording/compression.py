"""Unpacking gzip, zstd, xz and bzip2, a bounded piece at a time."""

import bz2
import io
import lzma
import sys
import zlib
from collections.abc import Callable
from functools import partial
from typing import Protocol

from sidecar import limits
from sidecar.recording.format import RecordingError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

PIECE = 1 << 12  # small, as hundreds of files may be open at once
_GZIP = b"\x1f\x8b\x08"
_PROOF = 1 << 16  # bytes that must inflate for a gzip header to be believed


class _Packed(Protocol):
    def peek(self, size: int) -> bytes: ...
    def take(self, size: int) -> bytes: ...
    def put_back(self, data: bytes) -> None: ...
    def check(self) -> None: ...


class _Decompressor(Protocol):
    @property
    def eof(self) -> bool: ...
    @property
    def needs_input(self) -> bool: ...
    @property
    def unused_data(self) -> bytes: ...
    def decompress(self, data: bytes, max_length: int) -> bytes: ...


class _Inflater:
    """zlib, made to behave as the others do."""

    def __init__(self) -> None:
        self._zlib = zlib.decompressobj(zlib.MAX_WBITS | 16)
        self.eof, self.needs_input, self.unused_data = False, True, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        out = self._zlib.decompress(self._zlib.unconsumed_tail + data, max_length)
        self.eof, self.needs_input, self.unused_data = self._zlib.eof, len(out) < max_length, self._zlib.unused_data
        return out


_ZSTD_WINDOW: dict[int, int] = {zstd.DecompressionParameter.window_log_max: limits.UNPACKING_BYTES.bit_length() - 1}
_KINDS: dict[str, tuple[tuple[bytes, ...], Callable[[], _Decompressor]]] = {
    "gzip": ((_GZIP,), _Inflater),
    "zstd": ((b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"), partial(zstd.ZstdDecompressor, options=_ZSTD_WINDOW)),
    "xz": ((b"\xfd7zXZ",), partial(lzma.LZMADecompressor, memlimit=limits.UNPACKING_BYTES)),
    "bzip2": ((b"BZh",), bz2.BZ2Decompressor),
}


def compression_of(head: bytes) -> str | None:
    return next((name for name, (magic, _) in _KINDS.items() if head.startswith(magic)), None)


class Unpacker(io.BufferedIOBase):
    """Reads member after member. Raises EOFError in one that does not end, and RecordingError at damage."""

    def __init__(self, packed: _Packed, name: str) -> None:
        self._packed, self._name = packed, name
        self._member: _Decompressor | None = None
        self._at_another = False

    def go_on(self) -> bool:
        """After an EOFError: whether the writer was killed, and another appended a member. If so, that is next."""
        found, self._at_another, self._member = self._at_another, False, None
        return found

    def read1(self, size: int = PIECE, /) -> bytes:
        while True:
            if is_new := self._member is None:
                while (head := self._packed.peek(PIECE)).startswith(b"\0"):  # padding
                    self._packed.take(len(head) - len(head.lstrip(b"\0")))
                if not head:
                    self._packed.check()
                    return b""
            member = self._member = self._member or _KINDS[self._name][1]()
            data = self._input(is_new) if member.needs_input else b""
            try:
                out = member.decompress(data, size)
            except (zlib.error, lzma.LZMAError, zstd.ZstdError, OSError) as error:
                raise RecordingError(_complaint(self._name, error)) from error
            if member.eof:
                self._packed.put_back(member.unused_data)
                self._member = None
            if out:
                return out

    def _input(self, is_new: bool) -> bytes:
        ahead = self._packed.peek(PIECE + len(_GZIP))
        if not ahead:
            self._packed.check()
            raise EOFError
        if self._name != "gzip":
            return self._packed.take(len(ahead))
        if not is_new and ahead.startswith(_GZIP) and _inflates(self._packed.peek(_PROOF)):
            self._at_another = True
            raise EOFError
        next_header = ahead.find(_GZIP, 1)
        return self._packed.take(next_header if next_header > 0 else min(len(ahead), PIECE))


def _complaint(name: str, error: Exception) -> str:
    # Neither library has an error of its own for the limit that we set, so its words must tell.
    if "memory" not in str(error).lower():
        return f"its {name} compression is damaged or cut short ({error})"
    command = "zstd -dc --long=31" if name == "zstd" else "xz -dc"
    return (
        f"it needs more memory to unpack than replay's limit of {limits.UNPACKING_BYTES // limits.MIB} MiB ({error}). "
        f"Unpack it on the way in: {command} FILE | book-sidecar replay -"
    )


def _inflates(data: bytes) -> bool:
    """As far as the next header, since this member's writer may have been killed too."""
    end = data.find(_GZIP, 1)
    try:
        return bool(_Inflater().decompress(data[: end if end > 0 else None], _PROOF))
    except zlib.error:
        return False
