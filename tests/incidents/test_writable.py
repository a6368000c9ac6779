"""A data directory that cannot be written is reported before the first incident."""

import os
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from sidecar.incidents._writable import why_unwritable


@contextmanager
def without_root():
    """Root may write anywhere."""
    user = os.geteuid()
    os.seteuid(user or 10001)
    try:
        yield
    finally:
        os.seteuid(user)


@pytest.mark.parametrize("closed", [".", "recordings", "incidents.jsonl"])
def test_whatever_cannot_be_written_is_named_with_the_user_and_the_remedy(closed):
    with without_root(), tempfile.TemporaryDirectory(dir="/tmp") as name:
        directory = Path(name)
        (directory / "recordings").mkdir()
        (directory / "incidents.jsonl").touch()
        assert why_unwritable(directory) is None
        (directory / closed).chmod(0o555)
        said = why_unwritable(directory)
        assert said.startswith(f"{directory / closed} cannot be written (Permission denied)")
        assert f"user {os.geteuid()}" in said and "fsGroup" in said


@pytest.mark.parametrize("can_be_written", [True, False])
async def test_run_says_so_at_start_and_goes_on_watching(rig, tmp_path, caplog, can_be_written):
    if not can_be_written:
        (tmp_path / "recordings").touch()
    r = await rig(data_dir=tmp_path)
    await r.synced()
    assert not r.incidents() and caplog.text.count("cannot keep evidence") == (not can_be_written)
