"""The node's own websocket on loopback: the same stream as JSON, from a server that never reads."""

import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from aiohttp import web
from google.protobuf.json_format import MessageToDict
from google.protobuf.message import Message
from v4_proto.dydxprotocol.clob.query_pb2 import StreamOrderbookUpdatesResponse

from sidecar.sim.loopback import listen
from sidecar.sim.node import SimNode, Subscription


def as_json(data: bytes) -> str:
    """In snake_case, with defaults written out, and null for a message that is absent."""
    response = StreamOrderbookUpdatesResponse.FromString(data)
    told = MessageToDict(response, always_print_fields_with_no_presence=True, preserving_proto_field_name=True)
    _add_nulls(response, told)
    return json.dumps(told, separators=(",", ":"))


def _add_nulls(message: Any, told: dict[str, Any]) -> None:
    for field in message.DESCRIPTOR.fields:
        if field.message_type is None:
            continue
        value = getattr(message, field.name)
        if field.name not in told:
            told.update({} if field.containing_oneof else {field.name: None})
        elif isinstance(value, Message):
            _add_nulls(value, told[field.name])
        else:
            for each, its_json in zip(value, told[field.name], strict=True):
                _add_nulls(each, its_json)


class SimNodeSocket:
    def __init__(self, node: SimNode) -> None:
        self.port = 0
        self.render: Callable[[bytes], str] = as_json
        self._node = node
        self._runner: web.AppRunner | None = None

    @property
    def url(self) -> str:
        return f"ws://127.0.0.1:{self.port}/ws"

    async def start(self) -> None:
        app = web.Application()
        app.router.add_get("/ws", self._serve)
        self._runner, self.port = await listen(app, self.port, cancels_handlers=True)

    async def stop(self) -> None:
        if self._runner is not None:
            await self._runner.cleanup()
            self._runner = None

    async def _serve(self, request: web.Request) -> web.WebSocketResponse:
        socket = web.WebSocketResponse(compress=False, timeout=0.01)
        await socket.prepare(request)
        try:
            pairs, oracles = (_ids(request.query.get(name)) for name in ("clobPairIds", "marketIds"))
        except ValueError as error:
            await socket.close(code=1003, message=str(error).encode()[:100])
            return socket
        if not (pairs and self._node.streaming):
            await socket.close(code=1011, message=b"invalid streaming request")
            return socket
        with self._node.subscribing(Subscription(dict.fromkeys(pairs), set(oracles), is_told=True)) as subscription:
            with suppress(ConnectionError):
                while isinstance(item := await subscription.outbox.get(), bytes):
                    await socket.send_str(self.render(item))
            if request.transport is not None:
                request.transport.close()  # with no close frame
        return socket


def _ids(text: str | None) -> list[int]:
    return [] if text is None else [int(each) for each in text.split(",")]
