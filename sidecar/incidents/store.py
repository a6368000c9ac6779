"""Incidents in rotated JSON Lines files, so that they survive a restart."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

from sidecar import limits, typed_json
from sidecar.background import Background
from sidecar.incidents.incident import Incident
from sidecar.logs import log

FORMAT = 1
FILE_BYTES = 4 * limits.MIB
FILES = 5


class IncidentStore:
    """An incident is written when it begins and again when it changes. The last line with an id stands."""

    def __init__(self, directory: Path) -> None:
        self.errors = 0
        self._paths = [directory / f"incidents{f'.{age}' if age else ''}.jsonl" for age in range(FILES)]
        self.writer = Background("incident writer", 4 * limits.MIB, self._failed)

    def load(self) -> list[Incident]:
        """Oldest first."""
        found: dict[str, Incident] = {}
        for path in reversed(self._paths):
            try:
                found |= {incident.id: incident for incident in _read(path)}
            except FileNotFoundError:
                continue
            except OSError as error:
                self._failed(error)
        for incident in found.values():
            if incident.open:
                incident.open, incident.ended = False, "sidecar_stopped"
        return list(found.values())

    def append(self, incident: Incident) -> None:
        line = typed_json.dumps({"format": FORMAT} | incident.to_json()) + b"\n"
        if not self.writer.submit(partial(self._write, line), len(line)):
            self._failed(OSError("the disk is not keeping up"))

    def _write(self, line: bytes) -> None:
        current = self._paths[0]
        current.parent.mkdir(parents=True, exist_ok=True)
        if current.exists() and current.stat().st_size + len(line) > FILE_BYTES:
            for newer, older in reversed(list(zip(self._paths, self._paths[1:], strict=False))):
                with suppress(FileNotFoundError):
                    newer.replace(older)
        with current.open("a+b") as file:
            if file.tell():  # a kill or a full disk may have cut the last line short
                file.seek(-1, 2)
                line = line if file.read(1) == b"\n" else b"\n" + line
            file.write(line)

    def _failed(self, error: OSError) -> None:
        self.errors += 1
        log.error("cannot keep incidents in %s: %s. They are still served from memory.", self._paths[0].parent, error)


def _read(path: Path) -> Iterator[Incident]:
    with path.open("rb") as file:
        lines = file.read(2 * FILE_BYTES).splitlines()
    for number, line in enumerate(lines, 1):
        try:
            yield typed_json.loads(Incident, line)
        except ValueError:
            log.warning("%s, line %d: not an incident; skipped", path, number)
