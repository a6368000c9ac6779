"""Reading an engine the way its users do: through its metrics and its books."""

from prometheus_client.parser import text_string_to_metric_families

from sidecar.export import views
from sidecar.export.metrics import EngineCollector

ALARMS = (
    "dydx_book_crossings_total",
    "dydx_book_uncross_pops_total",
    "dydx_book_same_offset_traps_total",
    "dydx_book_missing_removals_total",
    "dydx_stream_stalls_total",
    "dydx_stream_anomalies_total",
)


class Metrics:
    def __init__(self, families):
        self.samples = [sample for family in families for sample in family.samples]

    @classmethod
    def parse(cls, text):
        return cls(text_string_to_metric_families(text))

    def matching(self, name, **labels):
        return [each for each in self.samples if each.name == name and labels.items() <= each.labels.items()]

    def __call__(self, name, **labels):
        """The sum of the matching series, of which there must be at least one."""
        found = self.matching(name, **labels)
        assert found, f"no series {name} {labels}"
        return sum(each.value for each in found)

    def by(self, name, label, **labels):
        """Sums by one label, leaving out zeros."""
        keys = {each.labels[label] for each in self.matching(name, **labels) if each.value}
        return {key: self(name, **labels, **{label: key}) for key in keys}

    def alarms(self):
        return {name: total for name in ALARMS if (total := sum(each.value for each in self.matching(name)))}

    def counters(self):
        return {
            (each.name, *sorted(each.labels.items())): each.value
            for each in self.samples
            if each.name.startswith(("dydx_book", "dydx_stream"))
        }


def metrics(engine):
    return Metrics(EngineCollector(engine).collect())


def book(engine, market, source=None):
    (found,) = views.books(engine, source, market)
    return found


def incidents(engine, kind=None):
    """Oldest first."""
    return [each for each in reversed(engine.incidents.newest_first()) if kind in (None, each.kind)]
