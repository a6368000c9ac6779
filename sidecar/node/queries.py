"""Putting the engine's questions to the chain, and handing it the answers."""

import asyncio
from typing import NoReturn

from sidecar.driver import Driver
from sidecar.events import OrderAnswer
from sidecar.logs import log
from sidecar.node.channel import NodeChannel
from sidecar.requests import AuditOrder
from sidecar.retry import SourceError, answer_each

NO_HEIGHT = "its answers lack the header x-cosmos-block-height, which a proxy may be dropping"


class OrderQueries:
    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self.waiting: asyncio.Queue[AuditOrder] = asyncio.Queue()  # the engine bounds how many are unanswered
        self._complained = False

    async def run(self, channel: NodeChannel) -> NoReturn:
        """For the life of one channel."""
        self.waiting = asyncio.Queue()
        await answer_each(self.waiting, lambda request: self._answer(channel, request))

    async def _answer(self, channel: NodeChannel, request: AuditOrder) -> None:
        try:
            found, height = await channel.stateful_order(request.order_id)
            result, problem = "found" if found else "absent", None if height else NO_HEIGHT
        except SourceError as error:
            result, height, problem = "unsupported" if error.reason == "unsupported" else "failed", 0, str(error)
        if problem and not self._complained:
            log.warning("node: backing off from order audits, so a lost long-term order may go unseen: %s", problem)
        self._complained = problem is not None
        self._driver.send(OrderAnswer(request.order_id, request.asked_at, result, height))
