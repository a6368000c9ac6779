"""What must hold for any bytes given to each parser, and the inputs that mutation starts from."""

import bz2
import gzip
import io
import json
import lzma
import zipfile
from pathlib import Path

from sidecar.config import file
from sidecar.config.load import from_given
from sidecar.config.settings import ConfigError, Settings
from sidecar.events import INDEXER
from sidecar.export import exposition, views
from sidecar.export.metrics import EngineCollector
from sidecar.recording.format import RecordingError
from sidecar.recording.replay import replay
from sidecar.recording.report import report
from sidecar.sim import encode
from sidecar.sim.encode import Update
from tests.support import hosts
from tests.support.mainnet import timed_file
from tests.support.scripts import Script, ask, bid, place, remove, total

SEPARATOR = b"\n\xff\xfe\n"  # between the node messages of one input


def can_be_shown(engine):
    exposition.render(EngineCollector(engine).collect())
    incidents = [each.to_json() for each in engine.incidents.newest_first()]
    json.dumps([views.status(engine), *views.books(engine), incidents], allow_nan=False)


def is_consistent(engine):
    for feed in engine.feeds.values():
        for market in feed.markets.values():
            assert market.synced or not market.book.level_count()
            assert bool(market.book.cross()) == (market in feed.crossings.episodes)
            for side in market.book.sides:
                levels = side.first(10**9)
                assert (side.count, [side.best()]) == (len(levels), levels[:1] or [None])
                assert all(
                    each.size == sum(o.remaining for o in each.orders.values()) for each in levels if each.orders
                )
    assert engine.indexer.levels == sum(market.book.level_count() for market in engine.indexer.markets.values())


def node(data):
    script = Script()
    for message in data.split(SEPARATOR):
        script.raw(message)
        script.now += 3
    is_consistent(script.engine)
    can_be_shown(script.engine)


def indexer(data):
    script = Script(INDEXER)
    for line in data.split(b"\n"):
        script.raw(line, INDEXER)
        script.now += 8
        script.wait(0.1)
    is_consistent(script.engine)
    can_be_shown(script.engine)


def recording(data):
    try:
        result = replay(io.BytesIO(data), Settings())
    except RecordingError:
        return
    report("file", result).encode()
    can_be_shown(result.engine)


def capture(data):
    """With a byte in front that makes it text, whatever it is."""
    recording(b" " + data)


def settings(data):
    try:
        loaded = from_given(file.parse(data, "file"))
    except ConfigError:
        return
    assert str(loaded.node) and str(loaded.indexer) and isinstance(loaded.secrets(), list)


def _node_messages(layout):
    a, b = bid("a", 10, block=101), ask("b", 9, 4, time=5, pair=1)
    updates = [
        Update("snapshot", 0, 100, 102, [place(a), total(a, 1), place(b), place(ask("c", 10))]),
        Update("fill", 0, 101, 7, [encode.fill([bid("a", 10, filled=10)])]),
        Update("book", 0, 110, 0, [remove(b), encode.replace(a.id, bid("d", 12)), place(a)]),
    ]
    return [message for update in updates for message in encode.messages(layout, [update])]


_BOOK = '"channel":"v4_orderbook","id":"BTC-USD","contents"'
_INDEXER = "\n".join(
    [
        '{"type":"connected","message_id":0}',
        '{"type":"subscribed","message_id":2,' + _BOOK + ':{"bids":[{"price":"10","size":"1e-3"}],"asks":[]}}',
        '{"type":"channel_batch_data","message_id":3,' + _BOOK + ':[{"asks":[["9.5","2"]]},{"bids":[[11,0.5]]}]}',
        '{"type":"channel_data","message_id":4,"channel":"v4_block_height",'
        '"contents":{"blockHeight":"7","time":"2025-01-01T00:00:00.000Z"}}',
        '{"type":"error","message":"no \\ud800","message_id":1}',
    ]
).encode()
_ORDER = '{"orderId":{"subaccountId":{"owner":"a"}},"side":"SIDE_BUY","quantums":"5","subticks":"7","goodTilBlock":9}'
_JSON_LOG = (
    '{"updates":[{"blockHeight":5,"orderbookUpdate":{"snapshot":true,"updates":[{"orderPlace":{"order":%s}}]}}]}\n'
)
_CONFIG = b"""node: "https://[::1]:9090"
indexer: https://user:password@host:1/v4?key=value
markets: [btc-usd, 1]
stall_after: 1m30s
listen: :9877
flight_disk: 1.5GiB
data_dir: ~/data
node_token: abc
"""

_STORED = sorted((Path(__file__).parents[1] / "capture/stored").glob("*.*"))
_TABLE = b"time,message\n" + b"".join(
    b'1780000000,"%s"\n' % each.replace(b'"', b'""') for each in _INDEXER.split(b"\n")
)
_CHANGE = b'{"type":"book_change","symbol":"A","isSnapshot":true,"bids":[{"price":1.5,"amount":2}],"asks":[]}\n'


def _hosted(store):
    lines = (hosts.Output(1_780_000_000, text) for text in _INDEXER.split(b"\n"))
    return b"".join(store([part for line in lines for part in hosts.split(line, 100)]))


def _zipped():
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        for name, method in (("a", zipfile.ZIP_STORED), ("b", zipfile.ZIP_DEFLATED)):
            archive.writestr(zipfile.ZipInfo(name), _INDEXER, method)
    return out.getvalue()


SEEDS = {
    node: [SEPARATOR.join(_node_messages(layout)) for layout in "ABCD"],
    indexer: [_INDEXER],
    recording: [
        gzip.decompress((Path(__file__).parents[1] / "recording/format-1/flight.rec.gz").read_bytes())[:12_000],
        timed_file((1_700_000_000_000 + 7000 * at, message) for at, message in enumerate(_node_messages("D"))),
        b"".join(len(message).to_bytes(4) + message for message in _node_messages("B")),
        (_JSON_LOG % _ORDER).encode(),
        _INDEXER.decode().encode("utf-16"),
        gzip.compress(_INDEXER, mtime=0),
        lzma.compress(_INDEXER),
        bz2.compress(_INDEXER),
        _zipped(),
        *(path.read_bytes() for path in _STORED if path.suffix in (".gz", ".zst", ".bin", ".csv", ".log")),
    ],
    capture: [
        _TABLE,
        _CHANGE,
        *map(_hosted, (hosts.kubelet, hosts.compose_logs, hosts.journal_json, hosts.journal_text)),
    ]
    + [path.read_bytes() for path in sorted((Path(__file__).parents[1] / "capture/samples").iterdir())],
    settings: [_CONFIG, _CONFIG.decode().encode("utf-16")],
}
