"""What a seed draws: a fleet, and the faults or the planned work that befall it."""

import random
from dataclasses import dataclass
from typing import NamedTuple

from tests.support.oncall import END

CHAINS = {"dydx-mainnet-1": 60_000_000, "dydx-testnet-4": 45_000_000}  # and the height of each when the run begins
MARKETS = ("BTC-USD", "ETH-USD", "LINK-USD")

# The kinds of event, by what each befalls. tests/fleets/sidecars.py gives them their effects.
CHAIN_FAULTS = ("halt", "halt and nodes exit", "halt and pods are replaced")
INDEXER_FAULTS = ("indexer stuck", "indexer down")
NODE_FAULTS = (
    *("dead", "stuck", "slow", "stays behind", "crash loop", "refuses heights", "silent stream", "no snapshots"),
    *("link flaps", "link goes black", "crossed"),
)
SIDECAR_FAULTS = (
    "clock fast",
    "over limit",
    "cannot subscribe",
    "lag",
    "sidecar down",
    "sidecar restarts",
    "label taken",
)
PLANNED_WORK = ("restart", "catches up", "new pod")
PLANNED_IN_NODES_POD = ("init container", "init container beside a native sidecar")
SILENCED_NODE_WORK = ("dead", "stuck")


@dataclass(frozen=True, eq=False)
class Installation:
    """The sidecars that one Prometheus scrapes on one chain, with the target labels that they share."""

    prometheus: int
    chain: str
    mode: str  # the chart's `standalone` or `sidecar`, or `plain` for a scrape configuration written by hand
    labels: dict


class Node(NamedTuple):
    installation: Installation
    name: str

    def __str__(self):
        return f"{self.name} ({self.installation.chain}, Prometheus {self.installation.prometheus})"


class Sidecar(NamedTuple):
    installation: Installation
    node: Node | None
    instance: str
    markets: tuple
    has_indexer: bool
    phase: int  # seconds into the scrape interval
    failing: int | None  # when one of its scrapes fails

    def __str__(self):
        sources = " and ".join(["node"] * bool(self.node) + ["Indexer"] * self.has_indexer)
        return f"{self.instance} ({sources}, {self.installation.chain}, Prometheus {self.installation.prometheus})"


class Event(NamedTuple):
    kind: str
    subject: str | Node | Sidecar  # a string is a chain
    start: int
    end: int

    def befalls(self, sidecar):
        return self.subject in (sidecar, sidecar.node, sidecar.installation.chain)


class Fleet(NamedTuple):
    seed: int
    sidecars: list
    scrape: int
    evaluation: int
    external_label: str
    events: list
    is_planned: bool  # the events are planned work, or there are none
    silenced_by: str | None  # the label by which the operator silences that work

    def __str__(self):
        what = f"planned work silenced by {self.silenced_by}" if self.is_planned else "fault"
        installations = dict.fromkeys(each.installation for each in self.sidecars)
        return "\n".join(
            [f"  scraped every {self.scrape} s and evaluated every {self.evaluation} s"]
            + [f"  Prometheus {each.prometheus}, {each.chain}: {each.mode} {each.labels}" for each in installations]
            + [f"  sidecar {each}" for each in self.sidecars]
            + [f"  {what}: {each.kind}, {each.subject}, from {each.start} to {each.end} s" for each in self.events]
        )


def draw(seed):
    rng = random.Random(seed)
    scrape, evaluation = rng.choice(((15, 15), (15, 30), (15, 60), (30, 30), (30, 30), (60, 15), (60, 60)))
    sidecars = [each for installation in _installations(rng) for each in _sidecars(rng, installation, scrape)]
    is_planned = rng.random() < 0.25
    events, silenced_by = _planned_work(rng, sidecars) if is_planned else (_faults(rng, sidecars), None)
    label = rng.choice(("cluster", "region", "prometheus"))
    return Fleet(seed, sidecars, scrape, evaluation, label, events, is_planned, silenced_by)


def _installations(rng):
    first, second = rng.sample(sorted(CHAINS), 2)
    others = rng.choice(([], [], [(1, second)], [(1, second)], [(2, first)], [(2, second)], [(1, second), (2, first)]))
    mode = rng.choice(("standalone", "standalone", "sidecar", "plain"))
    shares_job, shares_namespace = rng.random() < 0.8, mode == "standalone" and rng.random() < 0.5
    for prometheus, chain in [(1, first), *others]:
        network = chain.split("-")[1]
        labels = {"job": "book-sidecar" if shares_job else f"book-sidecar-{network}"}
        if mode != "plain":
            labels["namespace"] = "dydx" if shares_namespace else network
        if mode == "standalone":
            labels["helm_release"] = network
        yield Installation(prometheus, chain, mode, labels)


def _sidecars(rng, installation, scrape):
    """Every installation uses the same names for its nodes, as those made from the chart's defaults do."""

    def sidecar(node, instance, markets, has_indexer):
        failing = rng.choice((None, rng.randrange(END)))
        return Sidecar(installation, node, instance, markets, has_indexer, rng.randrange(0, scrape, 5), failing)

    indexer = rng.choice(("nobody", "nobody", "every node", "first node", "its own sidecar"))
    for at, name in enumerate(("tokyo", "paris", "lima")[: rng.choice((1, 1, 1, 2, 2, 3))]):
        node = Node(installation, f"{name}.{installation.chain}:9877" if installation.mode == "plain" else name)
        has_indexer = indexer == "every node" or (indexer == "first node" and at == 0)
        if installation.mode == "standalone" and rng.random() < 0.4:
            yield sidecar(node, f"{name}-majors", MARKETS[:2], has_indexer)
            yield sidecar(node, f"{name}-others", MARKETS[2:], has_indexer)
        else:
            yield sidecar(node, node.name, MARKETS[:2], has_indexer)
    if indexer == "its own sidecar" and installation.mode != "sidecar":
        yield sidecar(None, f"indexer.{installation.chain}", MARKETS[:1], True)


def _faults(rng, sidecars):
    """Each kind comes at most once, and at most one of them halts a chain."""
    kinds = rng.sample(("a halt", *INDEXER_FAULTS, *NODE_FAULTS, *SIDECAR_FAULTS), rng.choice((1, 1, 2, 3)))
    if "a halt" not in kinds and rng.random() < 0.25:
        kinds[0] = "a halt"
    return [_event(rng, rng.choice(CHAIN_FAULTS) if kind == "a halt" else kind, sidecars) for kind in kinds]


def _planned_work(rng, sidecars):
    """Returns the events, and the label of the silence that the manual asks for."""
    mode = sidecars[0].installation.mode
    match rng.choice(("none", "short", "short", "on a node", "on a node", "an upgrade")):
        case "short":
            kinds = PLANNED_WORK + PLANNED_IN_NODES_POD * (mode == "sidecar")
            return [_event(rng, rng.choice(kinds), sidecars, may_last=False)], None
        case "on a node":
            label = "instance" if mode == "plain" else rng.choice(("instance", "full_node"))
            return [_event(rng, rng.choice(SILENCED_NODE_WORK), sidecars, may_last=False)], label
        case "an upgrade":
            return [_event(rng, rng.choice(CHAIN_FAULTS), sidecars, may_last=False)], "job"
    return [], None


def _event(rng, kind, sidecars, may_last=True):
    sidecar = rng.choice([each for each in sidecars if each.node])
    if kind in CHAIN_FAULTS + INDEXER_FAULTS:
        subject = sidecar.installation.chain
    else:
        subject = sidecar if kind in (*SIDECAR_FAULTS, "new pod") else sidecar.node
    start = rng.randrange(300, 900, 5)
    end = END if may_last and rng.random() < 0.4 else start + rng.randrange(420, 1260, 5)
    return Event(kind, subject, start, end)
