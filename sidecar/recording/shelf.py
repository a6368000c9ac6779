"""The directory of flight recordings, kept within its share of the disk."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from sidecar.events import NODE
from sidecar.incidents.incident import Incident
from sidecar.recording.format import SUFFIX

_FILES = 1000
_NAME = re.compile(r"flight-([0-9]+-[0-9]+)-(node|indexer)-[a-z_]+" + re.escape(SUFFIX))


def name_for(incident: Incident) -> str:
    """With no ticker in it: upstream text has no place in a path."""
    return f"flight-{incident.id}-{incident.source}-{incident.kind}{SUFFIX}"


def incident_of(path: str) -> str | None:
    """The id in a flight recording's name."""
    match = _NAME.fullmatch(Path(path).name)
    return match[1] if match else None


class Shelf:
    """Touches only files that have our names."""

    def __init__(self, directory: Path, capacity: int) -> None:
        self.directory, self._capacity = directory, capacity

    def path_of(self, name: str) -> Path | None:
        return self.directory / name if _NAME.fullmatch(name) else None

    def save(self, name: str, parts: Sequence[bytes]) -> None:
        size = sum(map(len, parts))
        if size > self._capacity:
            raise OSError(f"it takes {size:,} bytes, more than --flight-disk")
        self.directory.mkdir(parents=True, exist_ok=True)
        self._make_room(size, for_node=f"-{NODE}-" in name)
        unfinished = self.directory / "flight.partial"
        try:
            with unfinished.open("wb") as file:
                file.writelines(parts)
            unfinished.replace(self.directory / name)
        finally:
            with suppress(OSError):
                unfinished.unlink()

    def extend(self, name: str, parts: Sequence[bytes]) -> bool:
        """False if it has had to make room for others."""
        path, size = self.directory / name, sum(map(len, parts))
        if path.exists() and path.stat().st_size + size <= self._capacity:
            self._make_room(size, for_node=f"-{NODE}-" in name)
            if path.exists():
                with path.open("ab") as file:
                    file.writelines(parts)
                return True
        return False

    def _make_room(self, size: int, for_node: bool) -> None:
        """The Indexer's routine faults go first, and never take more than half the room from the node's."""
        sizes = {path: path.stat().st_size for path in sorted(self.directory.iterdir()) if _NAME.fullmatch(path.name)}
        of_node = [path for path in sizes if f"-{NODE}-" in path.name]
        of_indexer = [path for path in sizes if f"-{NODE}-" not in path.name]
        while sum(sizes.values()) + size > self._capacity or len(sizes) >= _FILES:
            node_has_plenty = sum(sizes[path] for path in of_node) > self._capacity / 2 or len(of_node) > _FILES / 2
            if not (of_indexer or for_node or node_has_plenty):
                raise OSError("--flight-disk has no room for it beside the node's recordings")
            oldest = (of_indexer or of_node).pop(0)
            oldest.unlink(missing_ok=True)
            del sizes[oldest]
