"""The text format that Prometheus scrapes.

prometheus-client's generate_latest checks and escapes every label of every series at every scrape, which for 300
markets is most of a scrape's time. Our label names are fixed and their values repeat. A test holds the two equal.
"""

from collections.abc import Iterable
from functools import lru_cache

from prometheus_client import Metric
from prometheus_client.utils import floatToGoString

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_number = lru_cache(maxsize=1024)(floatToGoString)


@lru_cache(maxsize=1 << 13)
def _label(pair: tuple[str, str]) -> str:
    value = pair[1].replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")
    return f'{pair[0]}="{value}"'


def render(metrics: Iterable[Metric]) -> bytes:
    lines = []
    for metric in metrics:
        name = metric.name + "_total" * (metric.type == "counter")
        lines.append(f"# HELP {name} {metric.documentation}\n# TYPE {name} {metric.type}\n")
        for sample in metric.samples:
            labels = "{" + ",".join(map(_label, sorted(sample.labels.items()))) + "}" if sample.labels else ""
            lines.append(f"{sample.name}{labels} {_number(sample.value)}\n")
    return "".join(lines).encode()
