"""A short run of the detection scorecard that `make bench` prints."""

import pytest

from benchmarks import detection

KINDS = ["Short-term removal", "Long-term removal", "Removal of a filled order", "Placement", "Whole message"]


@pytest.mark.parametrize("kind", [*KINDS, "Indexer stream", "Indexer store", "Indexer store, a placement"])
def test_every_loss_is_found_within_two_minutes(kind):
    losses = detection.Losses(detection.two_markets(actions=4))
    injected, delays = losses.score(losses.kinds[kind], 8, every=2)
    assert injected == len(delays) == 8 and max(delays) <= detection.TARGET


def test_healthy_traffic_with_delays_and_races_gives_no_finding_and_keeps_to_the_rates():
    wired = detection.healthy(240, actions=8)
    assert detection.findings(wired) == 0
    assert wired.engine.node.audit.results["agreed"] > 3000 and wired.engine.indexer.audit.results["agreed"] > 35
    assert detection.most_in([at for at, _ in wired.network.node.orders_asked], 1) == 20
    assert detection.most_in([at for at, _ in wired.network.indexer.rest_requests], 10) <= 5


def test_a_finding_is_credited_to_one_loss():
    wired = detection.two_markets(actions=0)
    losses, seen = detection.Losses(wired), []
    wired.engine.incidents.listeners[-1] = lambda each: seen.append(each) or len(seen) % 2 or losses.on_incident(each)
    injected, delays = losses.score(losses.kinds["Removal of a filled order"], 40, every=0.5)
    assert (injected, len(seen), len(delays)) == (40, 40, 20)


def test_a_lost_order_that_comes_to_cross_is_found_as_a_stale_level():
    wired = detection.two_markets(actions=0, node_audit_rate=0)  # or the chain is asked about it at once
    losses, network = detection.Losses(wired), wired.network

    def lose_and_cross():
        losses.cancellation("node", best=True)
        wired.advance(1)
        ghost, pair = wired.engine.node.markets["BTC-USD"].book.bids.best(), network.pair("BTC-USD")
        network.exchange.submit(network.traders.new_order(pair, False, ghost.price, 200))

    injected, delays = losses.score(lose_and_cross, 1, every=1)
    assert (injected, len(delays), wired.engine.incidents.newest_first()[0].reason) == (1, 1, "stale_level")
