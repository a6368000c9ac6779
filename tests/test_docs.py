import re

import pytest
import yaml

from sidecar.config.load import load
from sidecar.config.settings import OPTIONS, flag
from tests.support.process import ROOT, run
from tools.generate import CHART

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def rows(page, starting):
    lines = (ROOT / "docs" / page).read_text().splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if line.startswith(f"| `{starting}")]


def yaml_block(page, at):
    return re.findall(r"```yaml\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)[at]


async def test_the_metrics_page_has_every_metric_with_its_type_labels_and_label_values(rig):
    r = await rig("both")
    await r.advance(3)
    r.faults.cross_node("BTC-USD", None)  # so that some book has a reason to be untrusted
    await r.advance(0.2)
    documented = {name.strip("`"): rest for name, *rest in rows("metrics.md", "dydx_")}
    families = {each.name + "_total" * (each.type == "counter"): each for each in r.app.registry.collect()}
    assert set(documented) == {name for name in families if not name.startswith("process_")}
    for name, (kind, labels, meaning) in documented.items():
        pairs = {pair for sample in families[name].samples for pair in sample.labels.items() if pair[0] != "le"}
        assert (kind, set(re.findall(r"\w+", labels))) == (families[name].type, {label for label, _ in pairs}), name
        fixed = {value for label, value in pairs if label not in ("source", "market", "version", "python", "chain_id")}
        assert set(re.findall(r"`(\w+)`", meaning)) == fixed, name


def test_the_settings_page_has_every_setting_with_its_default_and_its_example_loads(tmp_path):
    documented = {name.strip("`"): default.strip("`") for name, default, _ in rows("settings.md", "--")}
    assert documented == {flag(name): option.default or "" for name, option in OPTIONS.items()}
    (tmp_path / "example.yaml").write_text(yaml_block("settings.md", 0))
    assert load({"config": str(tmp_path / "example.yaml")}, {}).markets == ("BTC-USD", "1")


@pytest.mark.parametrize(("block", "deployments"), [(0, 3), (1, 1), (2, 1)])
def test_the_example_values_render(tool, block, deployments):
    rendered = run(tool("helm4"), "template", CHART, "--values", "-", input=yaml_block("deploy.md", block)).stdout
    assert [each["kind"] for each in yaml.safe_load_all(rendered) if each].count("Deployment") == deployments


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_getting_started_examples_work(tool, tmp_path):
    (tmp_path / "prometheus.yml").write_text(yaml_block("getting-started.md", 0))
    (tmp_path / "book-sidecar.rules.yml").symlink_to(ROOT / "alerts/book-sidecar.rules.yml")
    run(tool("promtool"), "check", "config", tmp_path / "prometheus.yml")
    values = yaml_block("getting-started.md", 1)
    rendered = run(tool("helm4"), "template", "books", CHART, "--values", "-", input=values).stdout
    made = {each["kind"]: each["metadata"] for each in yaml.safe_load_all(rendered) if each}
    assert made["Deployment"]["name"] in (ROOT / "docs/getting-started.md").read_text()
    assert {made[kind]["labels"]["release"] for kind in ("PodMonitor", "PrometheusRule")} == {"monitoring"}
