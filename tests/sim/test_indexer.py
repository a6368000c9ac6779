from sidecar.sim.exchange import Exchange, Pair
from sidecar.sim.indexer import SimIndexer
from sidecar.sim.schedule import Schedule


def test_rests_replica_ends_up_as_the_store_whatever_the_clean_up_deleted():
    pair, schedule = Pair(0, "X-USD", 10), Schedule()
    indexer = SimIndexer(Exchange([pair], height=1, time=0), schedule, seed=1)
    indexer.replica_lag = 6
    ghost, crossing, gone = (pair, True, 10, 1), (pair, False, 9, 1), (pair, False, 9, 0)
    for at, change in ((1, ghost), (3, crossing), (16, gone)):
        schedule.later(at, lambda change=change: indexer.publish([change]))
    for _ in range(40):
        schedule.advance(1)
    assert indexer.rest_book("X-USD") == indexer.store(pair).snapshot() == {"bids": [], "asks": []}
