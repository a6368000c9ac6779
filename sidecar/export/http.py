"""The HTTP routes. All are read-only, and none may keep the engine waiting."""

import asyncio
import gzip
import json
import re
import socket
import time
from collections.abc import Awaitable, Callable, Iterable, Mapping
from importlib.resources import files

from aiohttp import web
from prometheus_client import CollectorRegistry

from sidecar import memory
from sidecar.config.values import boolean
from sidecar.engine import Engine
from sidecar.export import _trust_answer, exposition, views
from sidecar.markets import is_pair
from sidecar.recording.shelf import Shelf
from sidecar.text import printable

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

API_REQUESTS = 32  # under way at once
_TRUST = "/api/trust"  # a probe
_CLIENT_TIMEOUT = 30.0
_CHUNK = 1 << 16
_REUSED_FOR = 1.0  # seconds, at most
_GZIP = re.compile(r"\bgzip\b(?!\s*;\s*q=0(?:\.0*)?\s*(?:,|$))", re.IGNORECASE)
_PAGE = {
    "/": ("index.html", "text/html"),
    "/status.js": ("status.js", "text/javascript"),
    "/dom.js": ("dom.js", "text/javascript"),
    "/incidents.js": ("incidents.js", "text/javascript"),
    "/ladder.js": ("ladder.js", "text/javascript"),
    "/status.css": ("status.css", "text/css"),
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src data:; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Routes:
    def __init__(
        self,
        engine: Engine,
        registry: CollectorRegistry,
        shelf: Shelf | None,
        addresses: Mapping[str, str] | None = None,
        *,
        _read_clocks: Callable[[], tuple[float, float | None]] | None = None,
    ) -> None:
        """`_read_clocks` gives the engine time and the Unix time. Without it, ages are as of the last event."""
        self._read_clocks = _read_clocks or (lambda: (engine.clock.now, engine.clock.wall))
        self._addresses = addresses or {}
        self._engine, self._registry, self._shelf = engine, registry, shelf
        self._exposition, self._fresh_until = b"", 0.0
        self._gzipped: bytes | None = None
        self._api_requests = 0

    def application(self) -> web.Application:
        app = web.Application(middlewares=[self._bounded], client_max_size=1024)
        app.on_response_prepare.append(_add_headers)
        app.router.add_get("/metrics", self._metrics)
        app.router.add_get("/healthz", _healthz)
        app.router.add_get("/readyz", self._readyz)
        app.router.add_get(_TRUST, self._trust)
        app.router.add_get("/api/status", self._status)
        app.router.add_get("/api/books", self._books)
        app.router.add_get("/api/incidents", self._incidents)
        app.router.add_get("/api/recordings/{name}", self._recording)
        for route, (name, content_type) in _PAGE.items():
            app.router.add_get(route, _asset(name, content_type))
        return app

    @web.middleware
    async def _bounded(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Probes and scrapes are never refused, however many are looking at the API."""
        is_api = request.path.startswith("/api/") and request.path != _TRUST
        if is_api and self._api_requests >= API_REQUESTS:
            raise web.HTTPServiceUnavailable(text="too many API requests at once\n", headers={"Retry-After": "1"})
        self._api_requests += is_api
        try:
            async with asyncio.timeout(_CLIENT_TIMEOUT):
                return await handler(request)
        except (TimeoutError, ConnectionError):
            if request.transport is not None:
                request.transport.abort()
            return web.Response(status=408)
        finally:
            self._api_requests -= is_api

    async def _metrics(self, request: web.Request) -> web.StreamResponse:
        began = time.monotonic()
        if began >= self._fresh_until:
            self._exposition, self._gzipped = exposition.render(self._registry.collect()), None
            # A large one is reused for a moment, so that no number of scrapers can take most of our time.
            if len(self._exposition) > 4 * _CHUNK:
                self._fresh_until = began + min(5 * (time.monotonic() - began), _REUSED_FOR)
                asyncio.get_running_loop().call_later(_REUSED_FOR, self._drop_exposition)
        body, headers = memoryview(self._exposition), {"Vary": "Accept-Encoding"}
        if _GZIP.search(request.headers.get("Accept-Encoding", "")):
            self._gzipped = self._gzipped or gzip.compress(self._exposition, 1)
            body, headers = memoryview(self._gzipped), headers | {"Content-Encoding": "gzip"}
        chunks = (body[at : at + _CHUNK] for at in range(0, len(body), _CHUNK))
        return await _stream(request, exposition.CONTENT_TYPE, chunks, **headers)

    def _drop_exposition(self) -> None:
        if time.monotonic() >= self._fresh_until:
            self._exposition, self._gzipped = b"", None
            memory.give_back()

    async def _readyz(self, request: web.Request) -> web.Response:
        waiting = [feed.name for feed in self._engine.feeds.values() if not feed.ready]
        if waiting:
            return web.Response(status=503, text=f"no snapshot from: {', '.join(waiting)}\n")
        return web.Response(text="ready\n")

    async def _trust(self, request: web.Request) -> web.Response:
        try:
            question = _trust_answer.read_question(request.query.items())
        except ValueError as error:
            return _no_trust(400, error, ignored=[])
        try:
            answer = _trust_answer.answer(self._engine, question, _trust_answer.Moment(*self._read_clocks()))
        except LookupError as error:
            return _no_trust(404, error, question.ignored)
        return web.json_response(answer, status=200 if answer["trusted"] else 503)

    async def _status(self, request: web.Request) -> web.StreamResponse:
        return await _stream(
            request,
            "application/json",
            [json.dumps(views.status(self._engine, self._addresses, socket.gethostname())).encode()],
        )

    async def _books(self, request: web.Request) -> web.StreamResponse:
        orders = bool(_switch(request, "orders"))
        books = views.books(self._engine, *self._filters(request), _count(request, "depth"), orders)
        return await _json_list(request, books)

    async def _incidents(self, request: web.Request) -> web.StreamResponse:
        incidents = self._engine.incidents.newest_first(*self._filters(request))
        if kind := request.query.get("kind"):
            incidents = [incident for incident in incidents if incident.kind == kind]
        if (still_open := _switch(request, "open")) is not None:
            incidents = [incident for incident in incidents if incident.open == still_open]
        return await _json_list(request, (incident.to_json() for incident in incidents[: _count(request, "limit")]))

    async def _recording(self, request: web.Request) -> web.StreamResponse:
        path = self._shelf and self._shelf.path_of(request.match_info["name"])
        if not path:
            raise web.HTTPNotFound(text="no such flight recording\n")
        return web.FileResponse(path, headers={"Content-Type": "application/gzip", "Content-Disposition": "attachment"})

    def _filters(self, request: web.Request) -> tuple[str | None, str | None]:
        source = request.query.get("source") or None
        if source not in (None, "node", "indexer"):
            raise web.HTTPBadRequest(text=f"source is node or indexer, not {printable(source or '', 40)}\n")
        return source, views.market_name(self._engine, request.query.get("market") or None)


def _no_trust(status: int, error: Exception, ignored: list[str]) -> web.Response:
    body = {"trusted": False, "ignored": ignored, "books": [], "error": printable(str(error), 200)}
    return web.json_response(body, status=status)


async def _healthz(request: web.Request) -> web.Response:
    """That the loop answers is the whole check: a task that fails ends the process."""
    return web.Response(text="ok\n")


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def _asset(name: str, content_type: str) -> Handler:
    text = files(__package__).joinpath("page", name).read_text(encoding="utf-8")

    async def serve(request: web.Request) -> web.Response:
        return web.Response(text=text, content_type=content_type)

    return serve


def _count(request: web.Request, name: str) -> int | None:
    text = request.query.get(name)
    if text is not None and not (is_pair(text) and len(text) < 10):
        raise web.HTTPBadRequest(text=f"{name} must be a whole number\n")
    return None if text is None else int(text)


def _switch(request: web.Request, name: str) -> bool | None:
    try:
        return boolean(request.query[name]) if name in request.query else None
    except ValueError:
        raise web.HTTPBadRequest(text=f"{name} must be true or false\n") from None


async def _json_list(request: web.Request, items: Iterable[views.Json]) -> web.StreamResponse:
    def chunks() -> Iterable[bytes]:
        yield b"["
        for at, item in enumerate(items):
            yield (", " * bool(at) + json.dumps(item)).encode()
        yield b"]\n"

    return await _stream(request, "application/json", chunks())


async def _stream(
    request: web.Request, content_type: str, chunks: Iterable[bytes | memoryview], **headers: str
) -> web.StreamResponse:
    """Piece by piece: the streams get a turn in between, and a slow reader holds only one piece."""
    response = web.StreamResponse(headers={"Content-Type": content_type, **headers})
    await response.prepare(request)
    if request.method != "HEAD":
        for chunk in chunks:
            await response.write(chunk)
            await asyncio.sleep(0)
    await response.write_eof()
    return response
