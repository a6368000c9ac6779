"""A recording's bytes, compressed or not, read in bounded pieces."""

import io
import zlib
from zipfile import BadZipFile

from sidecar import limits
from sidecar.recording.compression import PIECE, Unpacker, compression_of
from sidecar.recording.format import RecordingError


class CutShort(Exception):
    """The file ends in the middle of something. What came before is good."""


class ByteStream(io.RawIOBase):
    """Can look ahead without seeking, so that a pipe will do as well as a file.

    It ends at a cut or at damage, so that all that came before can still be read.
    """

    def __init__(self, file: io.BufferedIOBase) -> None:
        self._file = file
        self._ahead = bytearray()
        self._damage: RecordingError | None = None
        self.cut = False  # its compression ended early

    def readable(self) -> bool:
        return True

    def close(self) -> None:
        """A text reader closes it when it is done, and another may yet read what was appended."""

    def peek(self, size: int) -> bytes:
        while (missing := size - len(self._ahead)) > 0 and (chunk := self._more(min(missing, limits.MIB) + PIECE)):
            self._ahead += chunk
        return memoryview(self._ahead)[:size].tobytes()

    def take(self, size: int, most: int | None = None) -> bytes:
        """Exactly `size` bytes."""
        if size > (most := most or limits.FRAME_BYTES):
            limit = most // limits.MIB
            raise RecordingError(f"a frame claims {size:,} bytes, over the limit of {limit} MiB: the file is damaged")
        data = self.peek(size)
        if len(data) < size:
            self.check()
            raise CutShort
        del self._ahead[:size]
        return data

    def put_back(self, data: bytes) -> None:
        self._ahead[:0] = data

    def readinto(self, buffer: object, /) -> int:
        view = memoryview(buffer)  # type: ignore[arg-type]
        data = self.take(len(self.peek(len(view))))
        view[: len(data)] = data
        return len(data)

    def check(self) -> None:
        """At its end: raises RecordingError if that was damage."""
        if self._damage is not None:
            raise self._damage

    def has_more(self) -> bool:
        """Raises CutShort or RecordingError if the end is not a clean one."""
        if self.peek(1):
            return True
        self.check()
        if self.cut:
            raise CutShort
        return False

    def go_on(self) -> bool:
        """After a cut: whether more was appended, which can now be read."""
        self._ahead.clear()
        goes_on = self.cut and isinstance(self._file, Unpacker) and self._file.go_on()
        self.cut &= not goes_on
        return goes_on

    def _more(self, size: int) -> bytes:
        try:
            # read1, because read would lose what it had inflated when it met the cut.
            return b"" if self.cut or self._damage else self._file.read1(size)
        except EOFError:
            self.cut = True
        except RecordingError as error:
            self._damage = error
        except (OSError, BadZipFile, zlib.error) as error:
            self._damage = RecordingError(f"it cannot be read further ({error})")
        return b""


def unpacked(file: io.BufferedIOBase) -> ByteStream:
    stream = ByteStream(file)
    compression = compression_of(stream.peek(8))
    return ByteStream(Unpacker(stream, compression)) if compression else stream
