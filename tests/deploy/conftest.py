import os
import subprocess
from pathlib import Path

import pytest
import yaml

from tests.conftest import missing
from tests.support.control_plane import SharedControlPlane
from tests.support.namespace import Namespace
from tests.support.process import ROOT, run
from tools._last_release import LAST_RELEASE

CRDS = sorted(Path(os.environ.get("OPERATOR_CRDS") or ROOT.parent / "shared" / "crds").glob("*.json"))


@pytest.fixture(params=["helm3", "helm4"])
def helm(request, tool, tmp_path):
    """Runs Helm without a cluster."""

    def call(*arguments, values=None, **options):
        (tmp_path / "values.yaml").write_text(yaml.safe_dump(values or {}))
        given = [] if values is None else ["--values", tmp_path / "values.yaml"]
        home = {f"HELM_{kind}_HOME": str(tmp_path / "helm") for kind in ("CACHE", "CONFIG", "DATA")}
        return run(tool(request.param), *arguments, *given, env=home | {"HOME": str(tmp_path)}, **options)

    return call


@pytest.fixture(scope="session")
def crds():
    if not CRDS:
        missing("the operators' CRDs are not part of this project; set OPERATOR_CRDS to a directory of them, as JSON")
    return {path.stem: path for path in CRDS}


@pytest.fixture(scope="session")
def control_plane(tool, tmp_path_factory, worker_id):
    own = tmp_path_factory.getbasetemp()
    shared = SharedControlPlane(tool, (own if worker_id == "master" else own.parent) / "control-plane", CRDS)
    yield shared
    shared.close()


@pytest.fixture
def namespace(control_plane, tool):
    with control_plane.in_use() as api, Namespace(api, tool).with_kubelet() as made:
        yield made


@pytest.fixture(scope="session")
def last_release(tmp_path_factory):
    """The directory deploy/ as it was in the last release."""
    archive = subprocess.run(["git", "archive", LAST_RELEASE, "deploy"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this checkout lacks the last release, {LAST_RELEASE}")
    directory = tmp_path_factory.mktemp("last-release")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=directory, check=True)
    return directory / "deploy"
