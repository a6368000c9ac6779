"""A recording's bytes, gzipped or not, read in bounded pieces."""

import gzip
import io
import zlib

from sidecar import limits
from sidecar.recording.format import RecordingError

_CHUNK = 1 << 16
_GZIP = b"\x1f\x8b\x08"


class CutShort(Exception):
    """The file ends in the middle of something. What came before is good."""


class ByteStream(io.RawIOBase):
    """Can look ahead without seeking, so that a pipe will do as well as a file."""

    def __init__(self, file: io.BufferedIOBase) -> None:
        self._file = file
        self._ahead = bytearray()
        self.cut = False  # its compression ended early

    def readable(self) -> bool:
        return True

    def peek(self, size: int) -> bytes:
        while len(self._ahead) < size and (chunk := self._more()):
            self._ahead += chunk
        with memoryview(self._ahead) as view:
            return bytes(view[:size])

    def take(self, size: int, most: int | None = None) -> bytes:
        """Exactly `size` bytes."""
        if size > (most := most or limits.FRAME_BYTES):
            limit = most // limits.MIB
            raise RecordingError(f"a frame claims {size:,} bytes, over the limit of {limit} MiB: the file is damaged")
        data = self.peek(size)
        if len(data) < size:
            raise CutShort
        del self._ahead[:size]
        return data

    def readinto(self, buffer: object, /) -> int:
        view = memoryview(buffer)  # type: ignore[arg-type]
        data = self.take(len(self.peek(len(view))))
        view[: len(data)] = data
        return len(data)

    def _more(self) -> bytes:
        try:
            # read1, because read would lose what it had inflated when it met the cut.
            return self._file.read1(_CHUNK)
        except EOFError:
            self.cut = True
            return b""
        except (gzip.BadGzipFile, zlib.error) as error:
            raise RecordingError(f"its gzip compression is damaged ({error})") from error


def unpacked(file: io.BufferedIOBase) -> ByteStream:
    stream = ByteStream(file)
    return ByteStream(gzip.GzipFile(fileobj=stream)) if stream.peek(len(_GZIP)) == _GZIP else stream
