"""Sources behind a proxy, behind a private CA, or with REST on a port of its own."""

import ssl
from datetime import UTC, datetime
from functools import partial

import pytest
import trustme

from sidecar.cli import main
from sidecar.config.load import load
from sidecar.indexer.api import IndexerApi
from sidecar.retry import SourceError
from sidecar.sim.network import Network, pairs
from tests.support.company import AUTHORITY, answering, tinyproxy, tls_front
from tests.support.process import SIDECAR, briskly, eventually, fetch, free_port, running

PASSWORD = "s3cret-word"
LOGIN = f"BasicAuth ann {PASSWORD}"


@pytest.fixture(autouse=True)
def no_trust_from_outside(monkeypatch):
    for name in ("SSL_CERT_FILE", "SSL_CERT_DIR", "GRPC_DEFAULT_SSL_ROOTS_FILE_PATH"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
async def live():
    async with briskly(Network(pairs(1), actions=1)) as network:
        yield network


@pytest.fixture
def ca_file(tmp_path):
    AUTHORITY.cert_pem.write_to_path(tmp_path / "ca.pem")
    return str(tmp_path / "ca.pem")


@pytest.fixture
def proxy(tool, tmp_path):
    return partial(tinyproxy, tool("tinyproxy"), tmp_path)


async def test_run_watches_and_audits_through_a_proxy_and_a_private_ca_and_keeps_the_password_to_itself(
    live, proxy, ca_file, tmp_path
):
    async with tls_front(live.indexer.port) as socket, tls_front(live.indexer.port) as rest, proxy(LOGIN) as middle:
        flags = ["--indexer", f"wss://127.0.0.1:{socket}", "--indexer-rest", f"https://127.0.0.1:{rest}/v4"]
        flags += ["--indexer-ca-file", ca_file, "--listen", "0", "--log-level", "debug"]
        variables = {"BOOK_SIDECAR_INDEXER_PROXY": f"http://ann:{PASSWORD}@{middle.address}"}
        async with running(tmp_path, *SIDECAR, "run", *flags, env=variables) as sidecar:
            await sidecar.ready()

            async def audited():
                return any("orderbooks" in path for _, path in live.indexer.rest_requests)

            await eventually(audited)
            shown = sidecar.output + (await fetch(f"{await sidecar.url()}/api/status"))[1]
    assert middle.output.count(f"CONNECT 127.0.0.1:{socket} ") == len(live.indexer.handshakes) == 1
    assert middle.output.count(f"CONNECT 127.0.0.1:{rest} ") >= len(live.indexer.rest_requests)
    assert f"through the proxy at {middle.address}" in shown and "s3cret" not in shown


async def test_a_websocket_without_tls_is_tunnelled_too_and_the_node_is_not(live, proxy, checked):
    async with proxy() as middle:
        said = await checked(0, node=live.node_address, indexer=live.indexer_url, indexer_proxy=middle.address)
    assert "REST audits: allowed" in said
    assert f"CONNECT 127.0.0.1:{live.indexer.port} " in middle.output and live.node_address not in middle.output


@pytest.mark.parametrize(
    ("directive", "login", "reason", "remedy"),
    [
        (LOGIN, "", "error", "wants a valid login"),
        (LOGIN, "ann:s3cret-but-wrong@", "error", "wants a valid login"),
        ("ConnectPort 443", "", "error", "allow CONNECT"),
        ("", "", "unreachable", "The proxy could not reach the Indexer"),
    ],
)
async def test_a_proxy_that_opens_no_tunnel_is_named_with_the_remedy(proxy, directive, login, reason, remedy):
    async with proxy(directive) as middle:
        settings = load({"indexer": f"wss://127.0.0.1:{free_port()}", "indexer_proxy": login + middle.address}, {})
        api = IndexerApi(settings.indexer, settings=settings)
        with pytest.raises(SourceError, match=remedy) as error:
            await api.connect()
        await api.close()
    assert error.value.reason == reason and "s3cret" not in str(error.value)


async def test_a_certificate_is_verified_inside_the_tunnel_too(live, proxy, checked):
    async with tls_front(live.indexer.port) as front, proxy() as middle:
        said = await checked(1, indexer=f"wss://127.0.0.1:{front}", indexer_proxy=middle.address)
    assert "give that CA as --indexer-ca-file" in said and not live.indexer.handshakes


async def test_a_proxy_that_is_down_or_is_no_proxy_is_named(live, checked):
    for address in (f"127.0.0.1:{free_port()}", live.node_address):
        said = await checked(1, indexer=live.indexer_url, indexer_proxy=f"http://ann:{PASSWORD}@{address}")
        assert "Check that --indexer-proxy" in said
    assert not live.indexer.handshakes and not live.indexer.rest_requests


async def test_proxy_variables_are_ignored_and_a_failure_says_so(live, checked, monkeypatch):
    for name in ("HTTPS_PROXY", "http_proxy", "ws_proxy", "grpc_proxy"):
        monkeypatch.setenv(name, f"http://ann:{PASSWORD}@127.0.0.1:{free_port()}")
    await checked(0, node=live.node_address, indexer=live.indexer_url)
    said = await checked(1, indexer=f"ws://127.0.0.1:{free_port()}")
    assert "--indexer-proxy" in said and "HTTPS_PROXY is set" in said


async def test_rest_on_a_port_of_its_own(live, checked):
    other = Network(pairs(1))
    live.indexer.rest = False
    async with other.serving(), answering(404) as wrong:
        said = await checked(0, indexer=live.indexer_url)
        assert f"REST at http://127.0.0.1:{live.indexer.port} " in said and "give that as --indexer-rest" in said
        said = await checked(0, indexer=live.indexer_url, indexer_rest=f"http://127.0.0.1:{other.indexer.port}")
        assert "REST audits: allowed" in said and other.indexer.rest_requests and not other.indexer.handshakes
        said = await checked(1, indexer=live.indexer_url, indexer_rest=f"http://127.0.0.1:{wrong}/v4?key={PASSWORD}")
        assert "Check that --indexer-rest" in said


@pytest.mark.parametrize(
    ("status", "remedy"), [(503, "down or overloaded"), (403, "block this address"), (200, "websocket upgrades")]
)
async def test_an_http_status_has_its_own_remedy(checked, status, remedy):
    async with answering(status) as port:
        said = await checked(1, indexer=f"ws://127.0.0.1:{port}")
    assert remedy in said and "Check --indexer" not in said


@pytest.mark.parametrize("source", ["indexer", "node", "node_websocket"])
async def test_a_private_ca_is_trusted_by_a_ca_file_or_the_variable_or_the_systems_store(
    live, checked, ca_file, monkeypatch, tmp_path, source
):
    port = {"indexer": live.indexer, "node": live.node, "node_websocket": live.node_socket}[source].port
    ca_setting = "indexer_ca_file" if source == "indexer" else "node_ca_file"
    trustme.CA().cert_pem.write_to_path(other := str(tmp_path / "other.pem"))
    async with (
        tls_front(port, alpn="h2" if source == "node" else None) as front,
        tls_front(live.node.port, alpn="h2") as queries,
    ):
        flags = {source: f"https://127.0.0.1:{front}"}
        plain, secure = {}, {}
        if source == "node_websocket":  # a CA file turns TLS on for the queries as well
            plain, secure = {"node": live.node_address}, {"node": f"127.0.0.1:{queries}"}
        said = await checked(1, **flags, **plain)
        assert f"give that CA as --{ca_setting.replace('_', '-')} or in the variable SSL_CERT_FILE" in said
        await checked(0, **flags, **secure, **{ca_setting: ca_file})

        monkeypatch.setenv("SSL_CERT_FILE", ca_file)
        await checked(0, **flags, **plain)
        assert "holds the CA that signed" in await checked(1, **flags, **secure, **{ca_setting: other})

        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "missing.pem"))
        assert "SSL_CERT_FILE is set, but cannot be used" in await checked(1, **flags, **plain)

        monkeypatch.setenv("SSL_CERT_FILE", other)
        system = ssl.get_default_verify_paths()._replace(openssl_cafile=ca_file)
        monkeypatch.setattr(ssl, "get_default_verify_paths", lambda: system)
        await checked(0, **flags, **plain)


async def test_grpcs_own_variable_still_names_the_nodes_ca(live, ca_file, tmp_path):
    async with tls_front(live.node.port, alpn="h2") as front:
        command = *SIDECAR, "check", "--node", f"https://127.0.0.1:{front}"
        async with running(tmp_path, *command, env={"GRPC_DEFAULT_SSL_ROOTS_FILE_PATH": ca_file}) as process:
            assert await process.exit_code() == 0


async def test_a_ca_file_may_hold_only_an_intermediate_and_is_read_again_after_a_refusal(live, ca_file, tmp_path):
    intermediate = trustme.CA().create_child_ca()
    async with tls_front(live.indexer.port, intermediate.issue_cert("127.0.0.1")) as front:
        settings = load({"indexer": f"wss://127.0.0.1:{front}", "indexer_ca_file": ca_file}, {})
        api = IndexerApi(settings.indexer, settings=settings)
        (tmp_path / "ca.pem").unlink()
        for problem in ("No such file", "holds the CA that signed"):
            with pytest.raises(SourceError, match=problem):
                await api.connect()
            AUTHORITY.cert_pem.write_to_path(ca_file)
        (tmp_path / "ca.pem").write_text("# Café CA\r\n" + intermediate.cert_pem.bytes().decode(), encoding="utf-16")
        await (await api.connect()).close()
        assert await api.latest_block()
        await api.close()


@pytest.mark.parametrize("source", ["indexer", "node"])
async def test_a_certificate_for_another_host_or_out_of_date_is_not_blamed_on_the_ca(live, checked, ca_file, source):
    expired = AUTHORITY.issue_cert("127.0.0.1", not_after=datetime(2020, 1, 1, tzinfo=UTC))
    for certificate, remedy in ((AUTHORITY.issue_cert("other.example"), "another host"), (expired, "out of date")):
        async with tls_front(getattr(live, source).port, certificate, "h2") as front:
            said = await checked(1, **{source: f"https://127.0.0.1:{front}", f"{source}_ca_file": ca_file})
        assert remedy in said and "ca-file" not in said


async def test_tls_to_an_indexer_that_has_none(live, checked):
    assert "does not speak TLS" in await checked(1, indexer=f"wss://127.0.0.1:{live.indexer.port}")


@pytest.mark.parametrize("alpn", [None, "http/1.1"])
async def test_a_tls_front_without_http2_is_not_blamed_on_the_ca(live, checked, ca_file, alpn):
    async with tls_front(live.node.port, alpn=alpn) as front:
        said = await checked(1, node=f"127.0.0.1:{front}", node_ca_file=ca_file)
    assert "does not offer HTTP/2" in said and "--node-ca-file" not in said


async def test_the_demo_stays_on_loopback_whatever_the_variables_say(live, tmp_path):
    variables = {"BOOK_SIDECAR_INDEXER_REST": live.indexer_url, "BOOK_SIDECAR_INDEXER_PROXY": live.node_address}
    async with running(tmp_path, *SIDECAR, "demo", "--listen", "0", env=variables) as demo:
        await demo.says("watching")
    assert "proxy" not in demo.output and "with REST" not in demo.output


def test_an_indexer_setting_without_an_indexer_is_a_warning(capsys):
    assert main(["check", "--offline", "--indexer-rest", "http://127.0.0.1:1"]) == 0
    assert "--indexer-rest has no effect, because --indexer is not set." in capsys.readouterr().err
