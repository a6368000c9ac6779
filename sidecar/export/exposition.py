"""The text format that Prometheus scrapes.

prometheus-client's generate_latest checks and escapes every label of every series at every scrape, which for 300
markets is most of a scrape's time. Our series seldom change, so their text is kept. A test holds the two equal.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from prometheus_client import Metric
from prometheus_client.samples import Sample
from prometheus_client.utils import floatToGoString

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

Reading = float | dict[str, float] | dict[str, int] | None  # one value, one for each value of a label, or absent

_number = lru_cache(maxsize=1024)(floatToGoString)


@lru_cache(maxsize=1 << 13)
def _label(pair: tuple[str, str]) -> str:
    value = pair[1].replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")
    return f'{pair[0]}="{value}"'


def _series(name: str, labels: dict[str, str]) -> str:
    return name + ("{" + ",".join(map(_label, sorted(labels.items()))) + "}" if labels else "")


def samples(name: str, labels: dict[str, str], reading: Reading, label: str = "") -> list[Sample]:
    if isinstance(reading, dict):
        return [Sample(name, {**labels, label: key}, value) for key, value in reading.items()]
    return [] if reading is None else [Sample(name, labels, reading)]


class _Form(NamedTuple):
    """A family's text with a gap for each value."""

    labels: list[dict[str, str]]
    shapes: list[tuple[str, ...]]  # for each of those, the values that its further label has, or one "" if it has none
    text: str


class Family(Metric):
    """One that is read again and again. It makes its samples only if someone other than `render` asks for them."""

    def __init__(self, name: str, help: str, label: str, form: _Form, values: list[float]) -> None:
        super().__init__(name.removesuffix("_total"), help, "counter" if name.endswith("_total") else "gauge")
        self._sample_name, self._label, self._form, self._values = name, label, form, values
        del self.samples

    @cached_property
    def samples(self) -> list[Sample]:  # type: ignore[override]
        labels = _labels_of(self._form.labels, self._form.shapes, self._label)
        return [Sample(self._sample_name, *each) for each in zip(labels, self._values, strict=True)]

    def text(self) -> str:
        return self._form.text % tuple(map(_number, self._values))


class Families:
    """Keeps the text of each family, apart from its values, for as long as it has the same series."""

    def __init__(self) -> None:
        self._forms: dict[str, _Form] = {}

    def read(self, name: str, help: str, labels: list[dict[str, str]], readings: list[Any], label: str = "") -> Family:
        """With a further `label`, each reading is a dict by its values."""
        if label:
            shapes, values = list(map(tuple, readings)), [value for each in readings for value in each.values()]
        else:
            shapes = [() if each is None else ("",) for each in readings]
            values = [each for each in readings if each is not None]
        form = self._forms.get(name)
        if form is None or form.shapes != shapes or form.labels != labels:
            lines = (_series(name, each).replace("%", "%%") + " %s\n" for each in _labels_of(labels, shapes, label))
            shared = {shape: shape for shape in shapes}
            form = self._forms[name] = _Form(labels, [shared[shape] for shape in shapes], "".join(lines))
        return Family(name, help, label, form, values)


def _labels_of(labels: list[dict[str, str]], shapes: list[tuple[str, ...]], label: str) -> Iterator[dict[str, str]]:
    return (each | {label: key} if label else each for each, shape in zip(labels, shapes, strict=True) for key in shape)


def render(metrics: Iterable[Metric]) -> bytes:
    parts = []
    for metric in metrics:
        name = metric.name + "_total" * (metric.type == "counter")
        parts.append(f"# HELP {name} {metric.documentation}\n# TYPE {name} {metric.type}\n")
        if isinstance(metric, Family):
            parts.append(metric.text())
        else:
            parts += [f"{_series(each.name, each.labels)} {_number(each.value)}\n" for each in metric.samples]
    return "".join(parts).encode()
