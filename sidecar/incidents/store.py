"""Incidents in rotated JSON Lines files, so that they survive a restart."""

import re
from collections import Counter, defaultdict
from contextlib import suppress
from functools import partial
from pathlib import Path

from sidecar import limits, typed_json
from sidecar.background import Background
from sidecar.incidents.incident import Incident
from sidecar.incidents.log import KEPT_PER_CLASS
from sidecar.logs import log

FORMAT = 1
FILE_BYTES = 4 * limits.MIB
FILES = 5
# How a line of ours begins. Sorting lines by this takes a small part of the time that parsing them would.
_HEAD = re.compile(rb'"id": ?"([^"]*)".*?"source": ?"(\w+)".*?"kind": ?"(\w+)", ?"reason": ?"?(\w+)')

_Class = tuple[bytes, ...]  # source, kind, reason


class IncidentStore:
    """An incident is written when it begins and again when it changes. The last line with an id stands."""

    def __init__(self, directory: Path) -> None:
        self.errors = 0
        self._paths = [_file_path(directory, age) for age in range(FILES)]
        self.writer = Background("incident writer", 4 * limits.MIB, self._failed)

    def load(self, per_class: int | None = None) -> list[Incident]:
        """Oldest first: all, or the last so many of each source, kind and reason."""
        classes: defaultdict[_Class, dict[bytes, tuple[int, bytes]]] = defaultdict(dict)
        places: dict[bytes, int] = {}
        for path in reversed(self._paths):
            try:
                for id, group, line in _lines(path):
                    classes[group][id] = places.setdefault(id, len(places)), line
            except FileNotFoundError:
                continue
            except OSError as error:
                self._failed(error)
        wanted = sorted(entry for lines in classes.values() for entry in list(lines.values())[-(per_class or 0) :])
        found = [incident for _, line in wanted if (incident := _parse(line, self._paths[0].parent))]
        for incident in found:
            if incident.open:
                incident.open, incident.ended = False, "sidecar_stopped"
        return found

    def append(self, incident: Incident) -> None:
        line = typed_json.dumps({"format": FORMAT} | incident.to_json()) + b"\n"
        if not self.writer.submit(partial(self._write, line), len(line)):
            self._failed(OSError("the disk is not keeping up"))

    def _write(self, line: bytes) -> None:
        current = self._paths[0]
        current.parent.mkdir(parents=True, exist_ok=True)
        if current.exists() and current.stat().st_size + len(line) > FILE_BYTES:
            self._carry_over()
            for newer, older in reversed(list(zip(self._paths, self._paths[1:], strict=False))):
                with suppress(FileNotFoundError):
                    newer.replace(older)
        with current.open("a+b") as file:
            if file.tell():  # a kill or a full disk may have cut the last line short
                file.seek(-1, 2)
                line = line if file.read(1) == b"\n" else b"\n" + line
            file.write(line)

    def _carry_over(self) -> None:
        """The oldest file is about to go. Move what is rare in it to the head of the next, where it keeps its order."""
        *newer, following, oldest = self._paths
        if not (oldest.exists() and following.exists()):
            return
        counts = Counter(group for path in (*newer, following) if path.exists() for _, group, _ in _lines(path))
        old: defaultdict[_Class, dict[bytes, tuple[int, bytes]]] = defaultdict(dict)
        for at, (id, group, line) in enumerate(_lines(oldest)):
            old[group][id] = old[group].get(id, (at,))[0], line
        kept, room = [], FILE_BYTES // 2
        for group, _ in counts.most_common(1):  # whatever else goes, it is this that needs the room
            old.pop(group, None)
        for group in sorted(old, key=lambda group: counts[group] + len(old[group])):
            # An incident has up to three lines, so this errs on the side of keeping.
            for at, line in list(old[group].values())[::-1][: max(KEPT_PER_CLASS - counts[group] // 3, 0)]:
                if (room := room - len(line) - 1) >= 0:
                    kept.append((at, line + b"\n"))
        if kept:
            unfinished = following.with_suffix(".partial")
            unfinished.write_bytes(b"".join(line for _, line in sorted(kept)) + following.read_bytes())
            unfinished.replace(following)

    def _failed(self, error: OSError) -> None:
        self.errors += 1
        log.error("cannot keep incidents in %s: %s. They are still served from memory.", self._paths[0].parent, error)


def _lines(path: Path) -> list[tuple[bytes, _Class, bytes]]:
    """The id and class of each line, and the line. One that is torn is left out, so that it hides no earlier one."""
    with path.open("rb") as file:
        lines = file.read(2 * FILE_BYTES).splitlines()
    found = []
    for number, line in enumerate(lines, 1):
        if line.rstrip().endswith(b"}") and (head := _HEAD.search(line, 0, 1000)):
            found.append((head[1], head.groups()[1:], line))
        elif incident := _parse(line, f"{path}, line {number}"):  # another program may have written its keys anew
            group = incident.source, incident.kind, incident.reason or "null"
            found.append((incident.id.encode(), tuple(map(str.encode, group)), line))
    return found


def _parse(line: bytes, where: object) -> Incident | None:
    try:
        return typed_json.loads(Incident, line)
    except ValueError:
        log.warning("%s: a line is not an incident; skipped", where)
        return None


def _file_path(directory: Path, age: int = 0) -> Path:
    """The file of age 0 is the one that is being written."""
    return directory / f"incidents{f'.{age}' if age else ''}.jsonl"
