import gc
import os
from contextlib import AsyncExitStack
from pathlib import Path

os.environ.setdefault("GRPC_VERBOSITY", "NONE")

import pytest
from hypothesis import HealthCheck, settings

from sidecar.check import check
from sidecar.config.load import load
from tests.support.browser import opener
from tests.support.rig import Rig
from tools.install import find

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

FEEDS = Path(os.environ.get("MAINNET_FEEDS") or Path(__file__).parents[2] / "shared" / "feeds")


def pytest_collection_finish():
    gc.freeze()  # as the command does; the node client collects at each reconnect


def missing(reason):
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


@pytest.fixture(scope="session")
def feeds():
    if not (FEEDS / "node-d-long.bin").exists():
        missing("the mainnet recordings are not part of this project; set MAINNET_FEEDS to their directory")
    return FEEDS


@pytest.fixture(scope="session")
def tool():
    return lambda name: find(name) or missing(f"{name} is not installed; run python -m tools.install")


@pytest.fixture(autouse=True)
def no_settings_from_outside(monkeypatch):
    for name in [name for name in os.environ if name.startswith("BOOK_SIDECAR_")]:
        monkeypatch.delenv(name)


@pytest.fixture
async def rig(monkeypatch):
    """Starts a Rig, and at the end of the test stops it and checks that it leaked nothing."""
    async with AsyncExitStack() as stack:
        yield lambda *args, **kwargs: stack.enter_async_context(Rig(*args, **kwargs).running(monkeypatch))


@pytest.fixture
def checked(capsys):
    """Runs `check`, requires this exit code and that it shows no secret, and returns what it printed."""

    async def said(code, **flags):
        result, output = await check(load(flags, {}), offline=False), capsys.readouterr().out
        assert result == code and "s3cret" not in output, output
        return output

    return said


@pytest.fixture
def browse(tool):
    return opener(tool)
