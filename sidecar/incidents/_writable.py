"""Finding out whether evidence can be saved, before there is any to lose."""

import os
import tempfile
from pathlib import Path

from sidecar.incidents.store import _file_path


def why_unwritable(directory: Path) -> str | None:
    """Say why evidence cannot be saved in the data directory, and what to do. Return None if it can be.

    This leaves nothing behind: a directory that does not exist yet is judged by the nearest one above it that does.
    """
    try:
        for each in (directory, directory / "recordings"):
            place = next(path for path in (each, *each.absolute().parents) if os.path.lexists(path))
            with tempfile.TemporaryFile(dir=place, buffering=0) as trial:
                trial.write(b"\n")  # a full disk may allow an empty file
        place = _file_path(directory)
        if place.exists():
            place.open("ab").close()
    except OSError as error:
        advice = "Give --data-dir a directory that can be written, on a disk with free space."
        if isinstance(error, PermissionError):
            advice = (
                f"Let user {os.geteuid()} write there, or change --data-dir. In Kubernetes, give the pod an fsGroup."
            )
        return f"{place} cannot be written ({error.strerror}). {advice}"
    return None
