"""Two gRPC connections to the node, and the calls we make on them."""

from collections.abc import AsyncGenerator, Sequence
from functools import partial
from typing import Any
from urllib.parse import urlsplit

import grpc
from google.protobuf.message import DecodeError
from v4_proto.dydxprotocol.blocktime import query_pb2 as blocktime
from v4_proto.dydxprotocol.clob import clob_pair_pb2
from v4_proto.dydxprotocol.clob import query_pb2 as clob
from v4_proto.dydxprotocol.perpetuals import query_pb2 as perpetuals

from sidecar import limits
from sidecar.config import _authorities
from sidecar.config.settings import ConfigError, Settings
from sidecar.events import NodeInfo
from sidecar.markets import Listing, has_sane_units, is_pair, is_ticker
from sidecar.node import advice
from sidecar.node.websocket import NodeSocket
from sidecar.retry import SourceError
from sidecar.slim_protobuf import BYTES, Field, message
from sidecar.text import printable, redact

STREAM = "/dydxprotocol.clob.Query/StreamOrderbookUpdates"
PAIRS = "/dydxprotocol.clob.Query/ClobPairAll"
PERPETUALS = "/dydxprotocol.perpetuals.Query/AllPerpetuals"
BLOCK = "/dydxprotocol.blocktime.Query/PreviousBlockInfo"
ORDER = "/dydxprotocol.clob.Query/StatefulOrder"
INFO = "/cosmos.base.tendermint.v1beta1.Service/GetNodeInfo"

_HEIGHT_HEADER = "x-cosmos-block-height"
_OrderRequest = message(order_id=Field(1, BYTES))
_Nothing = message()
_Info = message(node=Field(1, message(network=Field(4, BYTES))), application=Field(2, message(version=Field(3, BYTES))))
_INFO_CHARACTERS = 64
_SETTLED = clob_pair_pb2.ClobPair.STATUS_FINAL_SETTLEMENT
_QUERY_TIMEOUT = 5.0
_QUOTE_EXPONENT = -6  # USDC's atomic resolution
_OPTIONS = (
    # A new channel must be a new connection: the old one may have gone black.
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.enable_retries", 0),
    ("grpc.enable_http_proxy", 0),
    ("grpc.service_config_disable_resolution", 1),
    # No keepalive: the node answers frequent pings with GOAWAY, and answers pings on a dropped subscription anyway.
)


class NodeChannel:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        target, largest = str(settings.node), limits.node_bounds(settings.max_orders).message_bytes
        options = (*_OPTIONS, ("grpc.max_receive_message_length", min(largest, (1 << 31) - 1)))
        if settings.node_tls:
            try:
                roots = _authorities.for_grpc(settings.node_ca_file)
            except ConfigError as error:
                raise SourceError("unreachable", str(error)) from error
            connect = partial(grpc.aio.secure_channel, target, grpc.ssl_channel_credentials(roots), options)
        else:
            connect = partial(grpc.aio.insecure_channel, target, options)
        # On the stream's own connection a query would wait behind it, and so hide the lag that it is to show.
        self._stream, self._queries = connect(), connect()
        token, header = settings.node_token, settings.node_token_header
        if token and header == "authorization" and " " not in token:
            token = f"Bearer {token}"
        self._metadata = ((header, token),) if token else ()

    async def close(self) -> None:
        """Also cancels the stream, which old nodes need: they block on a client that has stopped reading."""
        await self._stream.close(None)
        await self._queries.close(None)

    def subscribe(self, pairs: Sequence[int], oracles: Sequence[int]) -> "grpc.aio.UnaryStreamCall[bytes, bytes]":
        request = clob.StreamOrderbookUpdatesRequest(clob_pair_id=pairs, market_ids=oracles)
        method: grpc.aio.UnaryStreamMultiCallable[bytes, bytes] = self._stream.unary_stream(STREAM)
        return method(request.SerializeToString(), metadata=self._metadata)

    def messages(self, pairs: Sequence[int], oracles: Sequence[int]) -> AsyncGenerator[bytes, None]:
        """A subscription, by whichever transport is set. It ends by raising SourceError, or when it is closed."""
        url, node = self._settings.node_websocket, self._settings.node
        if url is None:
            return self._read(self.subscribe(pairs, oracles))
        is_same_host = node is not None and urlsplit(url.url).hostname == node.host.lower()  # the token is for that one
        return NodeSocket(url, self._settings, dict(self._metadata) if is_same_host else {}).messages(pairs, oracles)

    async def latest_block(self) -> tuple[int, float | None]:
        request = blocktime.QueryPreviousBlockInfoRequest()
        info = (await self._ask(BLOCK, request, blocktime.QueryPreviousBlockInfoResponse)).info
        time = info.timestamp.seconds + info.timestamp.nanos / 1e9
        return info.height, time if 0 < time < limits.LAST_TIMESTAMP else None

    async def info(self) -> NodeInfo:
        answer = await self._ask(INFO, _Nothing(), _Info)
        said = (each.decode(errors="replace") for each in (answer.application.version, answer.node.network))
        return NodeInfo(*(printable(redact(each, self._settings.secrets()), _INFO_CHARACTERS) for each in said))

    async def stateful_order(self, order_id: bytes) -> tuple[bool, int]:
        """Whether the chain has it, and the height that answered or 0. Never give it the id of a short-term order."""
        found, headers = await self._ask(ORDER, _OrderRequest(order_id=order_id), None)
        height = str(next((value for key, value in headers if key == _HEIGHT_HEADER), ""))
        return found, int(height) if is_pair(height) and len(height) < 19 else 0

    async def listings(self) -> list[Listing]:
        pairs = await self._pages(PAIRS, clob.QueryAllClobPairRequest, clob.QueryClobPairAllResponse, "clob_pair")
        request, response = perpetuals.QueryAllPerpetualsRequest, perpetuals.QueryAllPerpetualsResponse
        params = {row.params.id: row.params for row in await self._pages(PERPETUALS, request, response, "perpetual")}
        listed: dict[str, Listing] = {}
        unique = {pair.id: pair for pair in pairs}.values()
        for pair in sorted(unique, key=lambda pair: pair.status == _SETTLED):  # so that a live pair gets its ticker
            is_perpetual = pair.HasField("perpetual_clob_metadata")
            perpetual = params.get(pair.perpetual_clob_metadata.perpetual_id) if is_perpetual else None
            named = perpetual is not None and is_ticker(perpetual.ticker) and perpetual.ticker not in listed
            name = perpetual.ticker if perpetual is not None and named else str(pair.id)
            oracle = None if perpetual is None else perpetual.market_id
            listed[name] = Listing(name, pair.id, *_units(pair, perpetual), oracle, pair.status == _SETTLED)
        if not listed:
            raise SourceError("error", f"the node at {self._settings.node} lists no markets. Is it still syncing?")
        return sorted(listed.values(), key=lambda listing: listing.pair or 0)

    def explain(self, error: grpc.aio.AioRpcError) -> SourceError:
        return advice.explain(self._settings, error.code(), error.details() or "")

    async def _read(self, call: "grpc.aio.UnaryStreamCall[bytes, bytes]") -> AsyncGenerator[bytes, None]:
        try:
            async for data in call:
                yield data
        except grpc.aio.AioRpcError as error:
            raise self.explain(error) from None
        finally:
            call.cancel()
        advice = "If that keeps happening, look in its log for dropped subscriptions."
        raise SourceError("ended", f"it ended the stream. {advice}")

    async def _ask(self, method: str, request: Any, response: Any) -> Any:
        """With no `response` type, returns whether the thing asked for exists, and the answer's headers."""
        try:
            stub: grpc.aio.UnaryUnaryMultiCallable[bytes, bytes] = self._queries.unary_unary(method)
            call = stub(request.SerializeToString(), metadata=self._metadata, timeout=_QUERY_TIMEOUT)
            data = await call
            if not isinstance(data, bytes):  # a proxy may answer OK and nothing else
                raise SourceError("error", f"the node's answer to {method} has no message")
            if len(data) > limits.MIB:
                raise SourceError("error", f"the node's answer to {method} is larger than 1 MiB")
            return response.FromString(data) if response else (True, list(await call.initial_metadata()))
        except grpc.aio.AioRpcError as error:
            if response is None and error.code() == grpc.StatusCode.NOT_FOUND:
                return False, [*(error.initial_metadata() or ()), *(error.trailing_metadata() or ())]
            if response is None and error.code() == grpc.StatusCode.UNIMPLEMENTED:
                raise SourceError("unsupported", "it has no StatefulOrder query, which came with v5.0.1") from None
            raise self.explain(error) from None
        except DecodeError:
            raise SourceError("error", f"the node's answer to {method} cannot be decoded") from None

    async def _pages(self, method: str, request_type: Any, response_type: Any, field: str) -> list[Any]:
        rows: list[Any] = []
        request = request_type()
        for _ in range(limits.MARKETS):
            page = await self._ask(method, request, response_type)
            if len(rows) + len(getattr(page, field)) > limits.MARKETS:
                break
            rows += getattr(page, field)
            if not page.pagination.next_key:
                return rows
            request.pagination.key = page.pagination.next_key
        raise SourceError("error", f"the node lists more than {limits.MARKETS:,} markets. Give pair ids in --markets.")


def _units(pair: Any, perpetual: Any) -> tuple[int | None, int | None]:
    if perpetual is None:
        return None, None
    size = perpetual.atomic_resolution
    price = pair.quantum_conversion_exponent - size + _QUOTE_EXPONENT
    return (price, size) if has_sane_units(price, size) else (None, None)
