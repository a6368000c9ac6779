import pytest

from sidecar.detect.block_delay import BlockDelays
from tests.support.rig import network


@pytest.mark.parametrize("late", [0, 4])
async def test_each_source_is_as_late_as_its_stream_whichever_comes_first_of_a_height_and_its_time(rig, late):
    net = network(actions=1)
    net.node.delay = net.indexer.delay = late
    r = await rig("both", net)
    await r.advance(15)
    for source, expected in (("node", late), ("indexer", late + 0.3)):
        count = r.metrics("dydx_stream_block_delay_seconds_count", source=source)
        assert 7 <= count <= 13
        assert r.metrics("dydx_stream_block_delay_seconds_sum", source=source) / count == pytest.approx(
            expected, abs=0.1
        )


def test_a_block_counts_once_and_a_streams_first_height_not_at_all():
    delays = BlockDelays()
    for height in (5, 6, 6, 5):
        delays.received(height, 100.0)
        delays.learned(height, 98.0)
    assert (sum(delays.counts), delays.total) == (1, 2)
    for height in range(7, 5000):
        delays.received(height, 100.0)
    assert len(delays._receipts) == 1024
