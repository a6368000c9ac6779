"""Who may ask: the TLS and the passwords of --web-config-file, as that file now is."""

import asyncio
import hashlib
import ssl
from base64 import b64decode
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

import bcrypt
from aiohttp import web
from aiohttp.typedefs import Handler

from sidecar.config import web as web_config
from sidecar.config.settings import ConfigError
from sidecar.logs import log

OPEN_ROUTE = "/healthz"
WAITING_CHECKS = 16
_REMEMBERED = 256  # right passwords, and as many wrong ones
_BCRYPT_BYTES = 72  # all that it reads of a password
_LOOK_EVERY = 0.5


class Access:
    def __init__(self, path: Path) -> None:
        self._path, self._config = path, web_config.load(path)
        self._verdicts: dict[bool, dict[bytes, None]] = {True: {}, False: {}}  # apart, so guesses push out no user
        self._turn, self._waiting = asyncio.Lock(), 0
        self._open_connections: Callable[[], list[asyncio.Transport]] = list  # the server sets this

    @property
    def tls(self) -> ssl.SSLContext | None:
        return self._config.tls

    async def follow(self) -> NoReturn:
        """A file that is broken, or caught half written, changes nothing."""
        complaint = ""
        while True:
            await asyncio.sleep(_LOOK_EVERY)
            try:
                config = await asyncio.to_thread(web_config.load, self._path, self._config)
                if lost := self._config.protections - config.protections:
                    raise ConfigError(
                        f"{self._path} would turn off {' and '.join(sorted(lost))}, which takes a restart"
                    )
            except ConfigError as error:
                if complaint != str(error):
                    log.error(
                        "keeping the web configuration that we have, because the changed one cannot be used: %s", error
                    )
                complaint = str(error)
                continue
            has_changed, self._config, complaint = config != self._config, config, ""
            if has_changed:
                log.info("took the changed web configuration of %s", self._path)
                self._close_outdated()

    @web.middleware
    async def guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.transport is not None and not self._may_stay(request.transport):
            request.transport.abort()  # the rules changed during its handshake, and it must connect again
            raise web.HTTPForbidden
        needs_password = self._config.users and request.path != OPEN_ROUTE
        if needs_password and not await self._admits(request.headers.get("Authorization", "")):
            raise web.HTTPUnauthorized(headers={"WWW-Authenticate": 'Basic realm="book-sidecar"'})
        return await handler(request)

    def _may_stay(self, connection: asyncio.BaseTransport) -> bool:
        """Decide whether an open connection passes today's rules for TLS."""
        return web_config._still_admits(self.tls, connection.get_extra_info("sslcontext"))

    def _close_outdated(self) -> None:
        """A client that sees its idle connection closed makes a new one, and so loses no request."""
        for connection in self._open_connections():
            if not self._may_stay(connection):
                connection.close()

    async def _admits(self, header: str) -> bool:
        scheme, _, encoded = header.partition(" ")
        try:
            name, colon, password = b64decode(encoded, validate=True).partition(b":")
        except ValueError:
            return False
        if scheme.lower() != "basic" or not colon:
            return False
        users, user = self._config.users, name.decode(errors="replace")
        hashed = users.get(user, next(iter(users.values())))  # a name that is unknown takes as long
        return await self._matches(name, password[:_BCRYPT_BYTES], hashed.encode()) and user in users

    async def _matches(self, name: bytes, password: bytes, hashed: bytes) -> bool:
        """bcrypt is slow by design, so it runs in a thread, one check at a time, and its verdict is remembered."""
        key = hashlib.sha256(b":".join((hashed, name, password))).digest()
        if (known := self._recall(key)) is not None:
            return known
        if self._waiting >= WAITING_CHECKS:
            raise web.HTTPTooManyRequests(headers={"Retry-After": "1"})
        self._waiting += 1
        try:
            async with self._turn:
                if (verdict := self._recall(key)) is None:
                    verdict = await asyncio.to_thread(bcrypt.checkpw, password, hashed)
        finally:
            self._waiting -= 1
        remembered = self._verdicts[verdict]
        remembered[key] = None
        if len(remembered) > _REMEMBERED:
            del remembered[next(iter(remembered))]
        return verdict

    def _recall(self, key: bytes) -> bool | None:
        return next((verdict for verdict, keys in self._verdicts.items() if key in keys), None)
