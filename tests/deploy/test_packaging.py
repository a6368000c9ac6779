import json
import re
import shutil
import sys
import tomllib

import pytest
import yaml
from packaging.requirements import Requirement

from sidecar import __version__
from sidecar.config.load import load, unknown_variables
from tests.support.process import ROOT, fetch, run, running
from tools.generate import CHART


@pytest.mark.parametrize("origin", ["wheel", "git"])
async def test_the_demo_runs_when_installed_outside_the_checkout(tmp_path, origin):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "sidecar", source / "sidecar", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, source)
    if origin == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        for step in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-m", "all"],
        ):
            run("git", *step, cwd=source)
        requirement = f"git+file://{source}"
    target = tmp_path / "installed"
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        target,
        requirement,
    )
    shutil.rmtree(source)
    environment = {"PYTHONPATH": str(target)}
    assert (
        str(target)
        in run(sys.executable, "-c", "import sidecar; print(sidecar.__file__)", env=environment, cwd=tmp_path).stdout
    )
    async with running(
        tmp_path, target / "bin/book-sidecar", "demo", "--listen", "0", env=environment, cwd=tmp_path
    ) as demo:
        await demo.ready()
        assert "dYdX book sidecar" in (await fetch(await demo.url()))[1]


def test_the_dockerfile_passes_hadolint_and_runs_as_the_charts_user(tool):
    run(tool("hadolint"), ROOT / "Dockerfile")
    user = yaml.safe_load((CHART / "values.yaml").read_text())["securityContext"]["runAsUser"]
    assert f"\nUSER {user}:" in (ROOT / "Dockerfile").read_text()
    assert yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"] == __version__


def test_compose_mounts_files_that_exist_and_that_their_programs_accept(tool, tmp_path):
    services = yaml.safe_load((ROOT / "compose.yaml").read_text())["services"]
    for service in services.values():
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
        for source, target, *_ in (volume.split(":") for volume in service["volumes"] if volume.startswith("./")):
            (tmp_path / target[1:]).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / target[1:]).symlink_to((ROOT / source).resolve(strict=True))
    assert "rules found" in run(tool("promtool"), "check", "config", tmp_path / "etc/prometheus/prometheus.yml").stdout
    run(tool("amtool"), "check-config", tmp_path / "etc/alertmanager/alertmanager.yml")
    assert (tmp_path / services["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"][1:]).exists()


@pytest.mark.parametrize(("name", "other"), [("fleet", "market"), ("market", "fleet")])
def test_dashboards_are_complete_and_link_to_each_other(name, other):
    board = json.loads((ROOT / f"dashboards/{name}.json").read_text())
    assert [each["name"] for each in board["templating"]["list"]] == [
        "datasource",
        "job",
        "instance",
        "source",
        "market",
    ]
    assert json.loads((ROOT / f"dashboards/{other}.json").read_text())["uid"] in board["links"][0]["url"]
    assert len({panel["id"] for panel in board["panels"]}) == len(board["panels"])
    assert board["panels"][0]["type"] == "row"
    for panel in (panel for panel in board["panels"] if panel["type"] != "row"):
        assert panel["description"] and panel["fieldConfig"]["defaults"]["unit"]
        assert len({target["refId"] for target in panel["targets"]}) == len(panel["targets"])


def test_the_images_pins_satisfy_the_project():
    lines = (ROOT / "requirements.txt").read_text().splitlines()
    pinned = dict(line.split("==") for line in lines if not line.startswith("#"))
    for each in map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]):
        assert pinned[each.name] in each.specifier


def test_the_workflows_pass_their_schema_and_zizmor(tool):
    workflows = sorted((ROOT / ".github/workflows").iterdir())
    run(tool("check-jsonschema"), "--builtin-schema", "vendor.github-workflows", *workflows)
    run(tool("zizmor"), "--offline", "--config", ROOT / ".github/zizmor.yml", *workflows)
    values = (CHART / "values.yaml").read_text()
    assert all(text in values for text in re.findall(r'"s\|([^|]+)\|', workflows[0].read_text()) or [None])


def test_the_systemd_unit_is_valid_and_hardened_and_its_memory_fits_its_orders(tool, tmp_path):
    text = (ROOT / "deploy/systemd/book-sidecar.service").read_text()
    unit = tmp_path / "book-sidecar.service"
    unit.write_text(
        text.replace("/usr/local/bin/book-sidecar", tool("book-sidecar")) + "[Unit]\nDefaultDependencies=no\n"
    )
    assert unit.name not in run(tool("systemd-analyze"), "verify", "--recursive-errors=no", unit).stderr
    run(tool("systemd-analyze"), "security", "--offline=yes", "--threshold=20", unit)  # an exposure of 2 out of 10
    variables = dict(re.findall(r"^Environment=(\w+)=(.*)", text, re.MULTILINE))
    limit = re.search(r"^MemoryMax=(.*)", text, re.MULTILINE)[1] + "i"
    rendered = run(tool("helm3"), "template", CHART, f"--set=resources.limits.memory={limit}").stdout
    assert f'value: "{load({}, variables).max_orders}"' in rendered and not unknown_variables(variables)
