"""What the report lists under "What went wrong"."""

from sidecar.recording.read import Recording
from sidecar.recording.replay import Replay
from sidecar.recording.report import summary
from tests.capture.test_doubts import HEIGHT
from tests.capture.test_logs import TIMES, lines, replayed
from tests.support.stage import MARKET, Stage


def faults(result):
    return [line.strip() for line in summary("file", result).split("What went wrong\n")[1].split("\n\n")[0].split("\n")]


def test_lag_is_listed_when_it_is_the_only_fault():
    def height(socket, second, behind):
        frame = {"connection_id": socket, "message_id": second, "contents": {"blockHeight": str(100 + second - behind)}}
        return {"t": TIMES[0] + second, "m": HEIGHT | frame}

    result = replayed(lines(height(socket, at, behind) for at in range(20) for socket, behind in (("a", 0), ("b", 30))))
    assert faults(result) == ["indexer: 1 lag incident"]


def test_an_incident_of_any_kind_is_listed_and_one_that_has_a_counter_is_listed_once():
    stage = Stage(node=False)
    stage.put(115, 1, side="bids")
    stage.feed.anomalies["undecodable"] = 1
    for kind, reason in (("new_kind", "a"), ("new_kind", "b"), ("undecodable", None)):
        stage.engine.incidents.report("indexer", MARKET, kind, reason, 0, lambda: ("", {}))
    recording = Recording("a stage", ["indexer"], iter(()), timed=True)
    assert faults(Replay(recording, stage.engine, anomalies={("indexer", "undecodable"): ["an example"]})) == [
        "indexer: 1 crossing, 0.0 s in all",
        "indexer: 1 pop (1 ask)",
        "indexer: 2 new kind incidents (1 a, 1 b)",
        "indexer: 1 anomaly (undecodable)",
        "an example",
    ]
