"""Which addresses --listen answers on."""

import errno
import socket

import aiohttp
import pytest
from aiohttp import web

from sidecar.config.values import listen_address
from sidecar.export.server import ListenError, serve
from tests.support.process import fetch


async def hosts_that_answer(listen):
    answering = []
    async with serve(web.Application(), listen_address(listen)) as bound:
        for host in ("127.0.0.1", "[::1]"):
            try:
                await fetch(f"http://{host}:{bound.port}/")
            except aiohttp.ClientConnectorError:
                continue
            answering.append(host)
    return answering


@pytest.mark.parametrize("listen", ["0.0.0.0:0", "[::]:0", ":0"])
async def test_all_interfaces_means_ipv4_and_ipv6(listen):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this host has no IPv6 loopback address")
    assert await hosts_that_answer(listen) == ["127.0.0.1", "[::1]"]


async def test_one_address_means_only_that_address():
    assert await hosts_that_answer("127.0.0.1:0") == ["127.0.0.1"]


@pytest.mark.parametrize("listen", ["0.0.0.0:0", "[::]:0"])
@pytest.mark.parametrize(("call", "number"), [("setsockopt", errno.EAFNOSUPPORT), ("bind", errno.EADDRNOTAVAIL)])
async def test_a_host_without_ipv6_serves_ipv4(monkeypatch, listen, call, number):
    real = getattr(socket.socket, call)

    def without_ipv6(self, *arguments):
        if self.family == socket.AF_INET6:
            raise OSError(number, "there is no IPv6")
        return real(self, *arguments)

    monkeypatch.setattr(socket.socket, call, without_ipv6)
    assert await hosts_that_answer(listen) == ["127.0.0.1"]


async def test_a_port_that_is_taken_on_ipv4_is_not_served_on_ipv6_alone():
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(ListenError, match="already in use"):
        async with serve(web.Application(), listen_address(f"[::]:{taken.getsockname()[1]}")):
            pass
