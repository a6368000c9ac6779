"""What `check` says of addresses that do not all lead to one node and one chain."""

import time

import pytest

from sidecar.sim.network import Network, pairs
from tests.support.process import briskly
from tests.support.proxy import Proxy


@pytest.fixture
async def live():
    async with briskly(Network(pairs(1), actions=1)) as network:
        yield network


def twin_of(network, blocks_below):
    return network.exchange.height - blocks_below, network.exchange.time - blocks_below


@pytest.mark.parametrize("every", [1, 3])
async def test_a_stuck_node_behind_the_same_address_is_a_warning(live, checked, every):
    live.node._stuck_twin, live.node._twin_answers_every = twin_of(live, 600), every
    said = await checked(0, node=live.node_address)
    assert "warn  node: This address leads to more than one node." in said and f" {12 // every} of 12 queries" in said
    assert live.node.subscribed == 1


async def test_so_is_one_that_gets_only_some_of_the_connections(live, checked):
    class Service(Proxy):
        """As in Kubernetes, each connection stays with the node that it was given to."""

        async def _serve(self, reader, writer):
            self._target_port = (stuck if self.opened % 3 == 2 else live).node.port
            await super()._serve(reader, writer)

    stuck, service = Network(pairs(1)), Service()
    stuck.exchange.height -= 600
    async with stuck.serving():
        said = await checked(0, node=f"127.0.0.1:{await service.start(0)}")
        await service.stop()
    assert "more than one node" in said


async def test_answers_within_lag_blocks_or_without_a_height_are_no_other_node(live, checked):
    node = live.node
    node._stuck_twin = twin_of(live, 600)
    assert "warn" not in await checked(0, node=live.node_address, lag_blocks="5000")
    node._stuck_twin = 0, 0
    assert "warn" not in await checked(0, node=live.node_address)


def other_chain(heights_apart, age=0):
    network = Network(pairs(1), actions=1, began=time.time() - age)
    network.exchange.height += heights_apart
    network.next_block()
    network.schedule.advance(1)
    return briskly(network)


@pytest.mark.parametrize("has_rest", [True, False])
async def test_a_node_and_an_indexer_on_different_chains_fail(live, checked, has_rest):
    async with other_chain(9_000_000) as testnet:
        testnet.indexer.rest = has_rest
        said = await checked(1, node=live.node_address, indexer=testnet.indexer_url)
    assert "FAIL  chain: The chains differ." in said and "(--node)" in said and "(--indexer)" in said


async def test_so_does_a_rest_api_of_another_chain(live, checked):
    async with other_chain(9_000_000) as testnet:
        said = await checked(1, indexer=live.indexer_url, indexer_rest=testnet.indexer_url)
    assert "The chains differ." in said and "(--indexer-rest)" in said


@pytest.mark.parametrize(("heights_apart", "age"), [(-9_000_000, 86_400), (90_000, 0)])
async def test_a_source_that_is_catching_up_or_only_near_is_on_the_same_chain(live, checked, heights_apart, age):
    async with other_chain(heights_apart, age) as other:
        assert "chain:" not in await checked(0, node=other.node_address, indexer=live.indexer_url)
