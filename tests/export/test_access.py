"""--web-config-file."""

import asyncio
import json
import ssl
import threading
from base64 import b64encode
from contextlib import asynccontextmanager

import aiohttp
import bcrypt
import pytest
import trustme
import yaml

from sidecar.app import App
from sidecar.cli import main
from sidecar.config.load import load
from sidecar.export import access, server
from tests.support.process import SIDECAR, eventually, fetch, free_port, run, running

AUTHORITY = trustme.CA()
TLS = {"cert_file": "tls/server.pem", "key_file": "tls/server.pem"}
MUTUAL = TLS | {"client_auth_type": "RequireAndVerifyClientCert", "client_ca_file": "tls/ca.pem"}


def users(**passwords):
    return {name: bcrypt.hashpw(each.encode()[:72], bcrypt.gensalt(4)).decode() for name, each in passwords.items()}


@pytest.fixture
def write(tmp_path, monkeypatch):
    def write(tls=None, **passwords):
        config = {"tls_server_config": tls or {}, "basic_auth_users": users(**passwords)}
        (tmp_path / "web.yml").write_text(yaml.safe_dump(config))
        return tmp_path / "web.yml"

    monkeypatch.setattr(access, "_LOOK_EVERY", 0.01)
    (tmp_path / "tls").mkdir()
    AUTHORITY.cert_pem.write_to_path(tmp_path / "tls/ca.pem")
    for name in ("server", "client"):
        AUTHORITY.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / f"tls/{name}.pem")
    return write


@asynccontextmanager
async def serving(path):
    """Yields a function that gives the status of a request, or None if it gets no answer."""
    app = App(load({"listen": "0", "web_config_file": str(path)}, {}))
    async with app.serving() as address, aiohttp.ClientSession() as session:

        async def status(route="/metrics", login=None, tls=None, header=None):
            header = header or (login and f"Basic {b64encode(login.encode()).decode()}")
            url = f"{'https' if tls else 'http'}://{address}{route}"
            try:
                async with session.get(url, ssl=tls or True, headers={"Authorization": header or ""}) as response:
                    await response.read()
                    return response.status
            except aiohttp.ClientError:
                return None

        status.port = address.port
        yield status


def client(trusting=AUTHORITY, signed_by=None):
    context = ssl.create_default_context()
    trusting.configure_trust(context)
    if signed_by:
        signed_by.issue_cert("client").configure_cert(context)
    return context


async def becomes(expected, ask):
    async def has_become():
        return await ask() == expected

    await eventually(has_become, timeout=5)


async def test_only_healthz_needs_no_password(write):
    async with serving(write(ann="é" * 50)) as status:
        for route in ("/", "/metrics", "/readyz", "/api/trust", "/api/books", "/status.js", "/nothing"):
            assert (await status(route), await status(route, "ann:" + "é" * 50) != 401) == (401, True), route
        assert await status("/healthz") == 200
        assert {await status(login=each) for each in ("ann:", "ann", "bob:" + "é" * 50, "ann:\0")} == {401}
        assert {await status(header=each) for each in ("Basic é", "Basic =", "Bearer YW5uOg==")} == {401}


async def test_client_certificates_are_verified_and_plain_http_gets_nothing(write):
    async with serving(write(MUTUAL)) as status:
        asked = (client(signed_by=AUTHORITY), client(), client(signed_by=trustme.CA()), None)
        assert [await status(tls=each) for each in asked] == [200, None, None, None]


async def test_a_refused_handshake_is_logged_with_its_cause_and_a_tcp_probe_only_at_debug(write, caplog):
    caplog.set_level("DEBUG", "sidecar")
    old = client(signed_by=AUTHORITY)
    old.maximum_version = ssl.TLSVersion.TLSv1_2

    async def logged():
        return [(each.levelname, each.message) for each in caplog.records if "handshake" in each.message]

    async with serving(write(MUTUAL | {"min_version": "TLS13"})) as status:
        (await asyncio.open_connection("127.0.0.1", status.port))[1].close()
        assert [level for level, _ in await eventually(logged)] == ["DEBUG"]
        causes = {"plain HTTP": None, "no client certificate": client(), "min_version": old}
        for cause, tls in (causes | {"client_ca_file": client(signed_by=trustme.CA())}).items():
            caplog.clear()
            assert await status(tls=tls) is None
            level, said = (await eventually(logged))[-1]
            assert level == "WARNING" and "127.0.0.1" in said and cause in said


async def test_an_intermediate_ca_admits_its_own_clients_and_no_others_of_its_root(write, tmp_path):
    intermediate = AUTHORITY.create_child_ca()
    intermediate.cert_pem.write_to_path(tmp_path / "tls/ca.pem")
    async with serving(write(MUTUAL)) as status:
        signers = intermediate, AUTHORITY, AUTHORITY.create_child_ca()
        assert [await status(tls=client(signed_by=each)) for each in signers] == [200, None, None]


async def test_changed_files_are_taken_and_open_connections_must_pass_the_new_rules(write, tmp_path):
    async with serving(write(TLS, ann="old")) as status:
        old, other = client(), trustme.CA()
        assert await status(login="ann:old", tls=old) == 200
        write(TLS, ann="new")
        await becomes(401, lambda: status(login="ann:old", tls=old))
        assert await status(login="ann:new", tls=old) == 200
        other.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "tls/server.pem")
        await becomes(200, lambda: status(login="ann:new", tls=client(other)))
        assert await status(login="ann:new", tls=client()) is None


@pytest.mark.parametrize("change", ["renewed certificate", "added client CA", "replaced client CA", "min_version"])
async def test_a_kept_alive_client_is_cut_off_only_by_stricter_rules_and_before_its_next_request(
    write, tmp_path, caplog, change
):
    caplog.set_level("INFO", "sidecar")

    async def taken():
        return "took the changed web configuration" in caplog.text

    async def ask():
        writer.write(b"GET /healthz HTTP/1.1\r\nHost: sidecar\r\n\r\n")
        return await reader.readuntil(b"ok\n")

    async with serving(write(MUTUAL)) as status:
        reader, writer = await asyncio.open_connection("127.0.0.1", status.port, ssl=client(signed_by=AUTHORITY))
        assert b"200 OK" in await ask()
        if change == "renewed certificate":
            AUTHORITY.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "tls/server.pem")
        elif change == "min_version":
            write(MUTUAL | {"min_version": "TLS13"})
        else:
            trustme.CA().cert_pem.write_to_path(tmp_path / "tls/ca.pem", append=change == "added client CA")
        await eventually(taken)
        if change in ("renewed certificate", "added client CA"):
            assert b"200 OK" in await ask()
        else:
            assert await asyncio.wait_for(reader.read(), 5) == b""
        writer.close()


@pytest.mark.parametrize("text", ["", "{", "basic_auth_users:\n", yaml.safe_dump({"tls_server_config": TLS}), None])
async def test_a_file_that_breaks_later_never_opens_the_port(write, caplog, text):
    async with serving(path := write(TLS, ann="right")) as status:
        path.unlink() if text is None else path.write_text(text)

        async def complained():
            return "keeping the web configuration" in caplog.text

        await eventually(complained)
        asked = status(login="ann:right", tls=client()), status(tls=client()), status(login="ann:right")
        assert await asyncio.gather(*asked) == [200, 401, None]


async def test_slow_checks_hold_up_neither_the_loop_nor_a_known_user_and_are_bounded(write, monkeypatch):
    async with serving(write(ann="right")) as status:
        assert await status(login="ann:right") == 200
        release = threading.Event()
        monkeypatch.setattr(bcrypt, "checkpw", lambda *_: release.wait(20) and False)
        guesses = [asyncio.create_task(status(login=f"ann:{at}")) for at in range(access.WAITING_CHECKS + 1)]
        assert await next(asyncio.as_completed(guesses)) == 429
        assert (await status("/healthz"), await status("/api/trust", "ann:right")) == (200, 503)
        release.set()
        assert sorted(await asyncio.gather(*guesses)) == [401] * access.WAITING_CHECKS + [429]


async def test_handshakes_that_never_end_make_room(write):
    async with serving(write(TLS)) as status:
        idle = [await asyncio.open_connection("127.0.0.1", status.port) for _ in range(server.HANDSHAKES + 1)]
        assert await asyncio.wait_for(idle[0][0].read(), 5) == b"" and not idle[-1][0].at_eof()
        assert await status(tls=client()) == 200
        for _, writer in idle:
            writer.close()


@pytest.mark.parametrize(
    ("config", "complaint"),
    [
        ({"http_server_config": {"http2": True}}, "http_server_config is not honoured. exporter-toolkit has it"),
        ({"tls_server_config": TLS | {"max_version": "TLS13"}}, "max_version is not honoured. exporter-toolkit has"),
        ({"tls_server_conifg": TLS}, "Did you mean tls_server_config?"),
        ({"tls_server_config": TLS | {"client_allowed_sans": ["a"]}}, "client_allowed_sans is not honoured"),
        ({"tls_server_config": MUTUAL | {"client_auth_type": "RequestClientCert"}}, "RequestClientCert is not"),
        ({"tls_server_config": TLS | {"client_ca_file": "tls/ca.pem"}}, "client_auth_type"),
        ({"tls_server_config": TLS | {"key_file": "tls/client.pem"}}, "belong together"),
        ({"tls_server_config": TLS | {"key_file": "nowhere"}}, "nowhere: No such file"),
        ({"tls_server_config": {"cert_file": "tls/server.pem"}}, "both cert_file and key_file"),
        ({"basic_auth_users": {"ann": "hunter2"}}, "no bcrypt hash"),
        ("basic_auth_users: {ann: hunter2}\nbasic_auth_users:\n", "a key twice"),
        ("basic_auth_users: {ann: hunter2", "not valid YAML"),
        (["hunter2"], "must be a block"),
    ],
)
def test_what_is_not_honoured_is_an_error_at_start(write, capsys, config, complaint):
    (path := write()).write_text(config if isinstance(config, str) else yaml.safe_dump(config))
    assert main(["check", "--offline", "--web-config-file", str(path)]) == 2
    said = capsys.readouterr().err
    assert complaint in said and "hunter2" not in said


async def test_prometheus_scrapes_it_with_a_certificate_and_a_password(write, tool, tmp_path):
    path, listen, address = write(MUTUAL, prometheus="right"), f"127.0.0.1:{free_port()}", f"127.0.0.1:{free_port()}"
    tls = {"ca_file": "tls/ca.pem", "cert_file": "tls/client.pem", "key_file": "tls/client.pem"}
    jobs = [
        {"job_name": each, "scheme": "https", "tls_config": tls, "static_configs": [{"targets": [listen]}]}
        | {"basic_auth": {"username": "prometheus", "password": each}}
        for each in ("right", "wrong")
    ]
    (tmp_path / "p.yml").write_text(yaml.safe_dump({"global": {"scrape_interval": "1s"}, "scrape_configs": jobs}))
    flags = f"--config.file={tmp_path}/p.yml", f"--storage.tsdb.path={tmp_path}/db", f"--web.listen-address={address}"

    async def settled():
        status, text = await fetch(f"http://{address}/api/v1/targets")
        targets = json.loads(text)["data"]["activeTargets"] if status == 200 else []
        seen = {each["scrapePool"]: (each["health"], "401" in each["lastError"]) for each in targets}
        return seen == {"right": ("up", False), "wrong": ("down", True)}

    run(tool("promtool"), "check", "web-config", path)
    async with (
        running(
            tmp_path, *SIDECAR, "run", "--node", "127.0.0.1:1", "--listen", listen, "--web-config-file", path
        ) as ours,
        running(tmp_path, tool("prometheus"), *flags),
    ):
        await eventually(settled)
        assert await ours.url() == f"https://{listen}" and "Traceback" not in ours.output
