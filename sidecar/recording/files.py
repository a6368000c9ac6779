"""From the names that a user gives to the files that they stand for: directories and zip archives hold several."""

import re
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from io import BufferedIOBase
from pathlib import Path
from typing import IO, NamedTuple, cast

from sidecar import limits
from sidecar.recording.format import RecordingError

ZIP = b"PK\x03\x04"
_ROTATED = re.compile(r"(.*?)(?:\.([0-9]{1,3}))?(?:\.(?:gz|zst|xz|bz2))?", re.DOTALL)


class File(NamedTuple):
    name: str
    open: Callable[[], AbstractContextManager[BufferedIOBase]]
    size: int = 0  # 0 if not known
    was_named: bool = True  # and not just found among others


def given(file: BufferedIOBase, name: str = "") -> list[File]:
    """One that is open already."""
    if file.seekable():
        start, head = file.tell(), file.read(len(ZIP))
        file.seek(start)
        if head == ZIP:
            return _members(name, file)
    return [File(name, lambda: nullcontext(file))]


def find(names: Sequence[str], stack: ExitStack, *, read_twice: bool = False) -> list[File]:
    """Raises RecordingError. Each of several files is read twice, so a pipe is then copied to a temporary file."""
    files: dict[object, list[File]] = {}  # a file that is named twice counts once
    for name in names:
        try:
            path = Path(name)
            if name != "-" and path.is_dir():
                inside = _in_order(str(each) for each in path.rglob("*") if _is_shown(each.relative_to(path).parts))
                found = {
                    Path(each).resolve(): _on_disk(each, stack, was_named=False)
                    for each in inside
                    if Path(each).is_file()
                }
                if not found:
                    raise RecordingError("there is no file in it")
                files = files | found
            elif name != "-" and path.is_file():
                files[path.resolve()] = _on_disk(name, stack)
            else:
                files[name] = _piped(name, stack, keep=read_twice or len(names) > 1)
        except (OSError, RecordingError) as error:
            raise RecordingError(f"cannot replay {name}: {getattr(error, 'strerror', None) or error}") from error
    if sum(map(len, files.values())) > limits.REPLAYED_FILES:
        raise RecordingError(f"cannot replay more than {limits.REPLAYED_FILES:,} files at once")
    return [file for each in files.values() for file in each]


def _on_disk(name: str, stack: ExitStack, was_named: bool = True) -> list[File]:
    path = Path(name)
    with path.open("rb") as file:
        is_zip = file.read(len(ZIP)) == ZIP
    if is_zip:
        return _members(name, stack.enter_context(path.open("rb")))
    return [File(name, partial(_open, path), path.stat().st_size, was_named)]


@contextmanager
def _open(path: Path) -> Iterator[BufferedIOBase]:
    with path.open("rb") as file:
        yield file


def _piped(name: str, stack: ExitStack, keep: bool) -> list[File]:
    pipe = stack.enter_context(open(0 if name == "-" else name, "rb"))  # noqa: SIM115
    if not (keep or pipe.peek(len(ZIP)).startswith(ZIP)):
        return [File(name, lambda: nullcontext(pipe))]
    copy = stack.enter_context(tempfile.NamedTemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(pipe, copy)
    copy.flush()
    return [each._replace(name=each.name.replace(copy.name, name)) for each in _on_disk(copy.name, stack)]


def _members(name: str, file: BufferedIOBase) -> list[File]:
    try:
        archive = zipfile.ZipFile(cast(IO[bytes], file))
    except (zipfile.BadZipFile, ValueError, NotImplementedError, OSError) as error:
        raise RecordingError(f"it is a zip archive that is damaged or cut short ({error})") from error
    members = {each.filename: each for each in archive.infolist() if not each.filename.endswith("/")}
    names = _in_order(each for each in members if _is_shown(each.split("/")))
    if not names:
        raise RecordingError("it is a zip archive with no file in it")
    return [
        File(
            f"{name}/{each}".lstrip("/" * (not name)),
            partial(_member, archive, members[each]),
            members[each].file_size,
            len(names) == 1,
        )
        for each in names
    ]


def _member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> AbstractContextManager[BufferedIOBase]:
    # zipfile puts no bound on what the other methods unpack at once.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise RecordingError("this zip archive does not use deflate. Unpack it first")
    try:
        return cast(BufferedIOBase, archive.open(member))
    except (zipfile.BadZipFile, RuntimeError, ValueError, OSError, OverflowError) as error:
        raise RecordingError(f"this zip archive is damaged or has a password ({error}). Unpack it first") from error


def _is_shown(parts: Sequence[str]) -> bool:
    return not any(part.startswith((".", "__MACOSX")) for part in parts)


def _in_order(names: Iterable[str]) -> list[str]:
    """Oldest first, as far as names tell: part-2 before part-10, and log.2 before log.1 before log."""

    def age(name: str) -> tuple[str, int]:
        stem, turn = _ROTATED.fullmatch(name).groups("0")  # type: ignore[union-attr]
        return re.sub("[0-9]+", lambda digits: digits[0].zfill(20), stem), -int(turn)

    return sorted(names, key=age)
