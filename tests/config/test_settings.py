import re
from base64 import b64encode

import pytest

from sidecar.config.load import load, unknown_variables
from sidecar.config.settings import ConfigError

CLEAN = "node: node-1:9090\nmarkets: [BTC-USD, 1]\nstall_after: 1m30s\n"


@pytest.fixture
def from_file(tmp_path):
    def read(content, flags=None, environment=None):
        (tmp_path / "config.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return load({"config": str(tmp_path / "config.yaml")} | (flags or {}), environment or {})

    return read


def test_defaults():
    settings = load({}, {})
    assert (str(settings.node), settings.indexer, settings.markets) == ("localhost:9090", None, ())
    assert str(settings.listen) == "127.0.0.1:9877"
    assert (settings.stall_after, settings.grace_blocks, settings.stale_after, settings.resync_after) == (
        10,
        2,
        10,
        120,
    )
    assert load({"indexer": "ws://localhost"}, {}).sources == ["indexer"]


def test_a_flag_beats_a_variable_which_beats_the_file(from_file):
    environment = {"BOOK_SIDECAR_STALL_AFTER": "2", "BOOK_SIDECAR_STALE_AFTER": "2", "BOOK_SIDECAR_RESYNC_AFTER": ""}
    settings = from_file("stall_after: 1\nstale_after: 1\nresync_after: 1", {"stall_after": "3"}, environment)
    assert (settings.stall_after, settings.stale_after, settings.resync_after) == (3, 2, 1)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(": ", ":\t"),
        CLEAN.replace(": ", ":\xa0"),
        "# caf\xe9\n".encode("latin-1") + CLEAN.encode(),
        "---\n" + CLEAN + "indexer:\ndata_dir: ~\nlisten: ''\n...\n",
        "node: http://node-1:9090/\nmarkets:\n\t- btc-usd\n\t- '01'\nstall-after: 90",
        'NODE: tcp://node-1\nmarkets: "btc-usd, 1,"\nstall_after: 1.5 minutes',
        "node: \u201cnode-1:9090\u201d\nmarkets: BTC-USD 1 BTC-USD\nstall_after: 1m 30s",
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(from_file, content):
    settings = from_file(content)
    assert (str(settings.node), settings.markets, settings.stall_after) == ("node-1:9090", ("BTC-USD", "1"), 90)
    assert settings == from_file(CLEAN)


@pytest.mark.parametrize(
    "content", ["", "\ufeff", "# nothing yet\n", "---\n", "{}", "markets:\n", "markets: []", "node: {}"]
)
def test_an_empty_file_or_section_means_the_defaults(from_file, content):
    assert from_file(content) == load({}, {})


@pytest.mark.parametrize(
    ("written", "markets"),
    [
        ("0", ("0",)),
        ('"0"', ("0",)),
        ("0, 1", ("0", "1")),
        ("010", ("10",)),
        ("ALL", ()),
        ('["A,B-USD"]', ("A,B-USD",)),
    ],
)
def test_markets(from_file, written, markets):
    assert from_file(f"markets: {written}").markets == markets


@pytest.mark.parametrize(
    ("written", "address", "tls"),
    [
        ("[::1]:9091", "[::1]:9091", False),
        ("::1", "[::1]:9090", False),
        ("http://[fe80::1]", "[fe80::1]:9090", False),
        (":9091", "localhost:9091", False),
        ("https://node.example", "node.example:443", True),
    ],
)
def test_node_addresses(written, address, tls):
    settings = load({"node": written}, {})
    assert (str(settings.node), settings.node_tls) == (address, tls)


@pytest.mark.parametrize("written", ["[::1]:9091", "[::1]"])
def test_an_unquoted_ipv6_address_in_yaml(from_file, written):
    assert from_file(f"node: {written}  # the node\n").node.host == "::1"


@pytest.mark.parametrize(
    "written", ["https://host", "HTTPS://host/", "https://host/v4", "wss://host/v4/ws/", "wss://host"]
)
def test_indexer_urls(written):
    url = load({"indexer": written}, {}).indexer
    assert (url.url, url.rest("height")) == ("wss://host/v4/ws", "https://host/v4/height")


@pytest.mark.parametrize("written", ["http://host:3002", "http://host:3002/v4/", "ws://host:3002/v4/ws"])
def test_indexer_rest_urls(written):
    assert load({"indexer_rest": written}, {}).indexer_rest.rest("height") == "http://host:3002/v4/height"


@pytest.mark.parametrize("password", ["p@ss/w#rd:?", "p%40ss%2Fw%23rd%3A%3F"])
def test_a_proxys_password_may_be_encoded_or_not_and_is_a_secret_in_every_form(password):
    settings, sent = load({"indexer_proxy": f"HTTP://ann:{password}@[::1]:3128/"}, {}), b64encode(b"ann:p@ss/w#rd:?")
    assert (str(settings.indexer_proxy), settings.indexer_proxy.basic_credentials) == ("[::1]:3128", sent.decode())
    assert set(settings.secrets()) == {password, "p@ss/w#rd:?", sent.decode()}
    assert password not in repr(settings) + repr(settings.indexer_proxy)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("stal_after: 5s", "line 1: unknown key stal_after. Did you mean stall_after?"),
        ("node: a\nnode: b", "line 2: duplicate key node; it is already set on line 1"),
        (
            "stall_after: 10ss",
            "stall_after: '10ss' is not a duration: the units are ms, s, m, h and d. Did you mean 10s?",
        ),
        ("stall_after: 1:30", "'1:30' is not a duration. Write it like 10s"),
        ("stall_after: 1,5s", "'1,5s' is not a duration"),
        ("stall_after: -5s", "'-5s' is not a duration"),
        ("stall_after: 0", "out of range"),
        ("grace_blocks: 2.5", "grace_blocks: '2.5' is not a whole number"),
        ("log_format: jsn", "Did you mean json?"),
        ("node:\n  host: a", "node takes a value, not a section"),
        ("node: [a, b]", "a list, and it takes one value"),
        ("node: wss://host", "pass this as --indexer"),
        ("node: a:99999", "not on a port"),
        ("node: 9090", "Write host:port"),
        ("node: ::1:9090", "in brackets"),
        ("indexer: host", "Write it like wss://host/v4/ws"),
        ("markets: [all, 0]", "both all and particular markets"),
        ("markets: -1", "neither tickers"),
        ("node:localhost", "with a space after each colon"),
        ("a: [", "line 1: not valid YAML"),
        ("[" * 5000, "nested too deeply"),
        (b"node: caf\xe9", "not UTF-8"),
        (b"\x89PNG\0\0\0", "not a text file"),
        pytest.param("#" * (1 << 20) + "\n", "larger than 1 MiB", id="huge"),
        ("node_ca_file: /no/such/file", "cannot read /no/such/file"),
        ("indexer_ca_file: /dev/null", "indexer_ca_file: /dev/null has no PEM certificate"),
        ("indexer_proxy: socks5://proxy:1080", "SOCKS proxies"),
        ("indexer_proxy: http://proxy:3128/path", "not the URL of a proxy"),
        ("indexer_rest: host:3002", "Write it like https://host/v4"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_mistake_names_itself(from_file, content, message):
    with pytest.raises(ConfigError, match=re.escape(message)):
        from_file(content)


@pytest.mark.parametrize(
    "content",
    [
        "node_token: s3cr\xe9t-s3cret",
        'node_token: "s3cret',
        "node: https://u:s3cret@host",
        "indexer: ftp://host/s3cret",
        "node_token: [s3cret]",
        "indexer_proxy: http://ann:s3cret",
        "indexer_proxy: https://ann:s3cret@proxy",
        "indexer_rest: ftp://host/s3cret",
    ],
)
def test_an_error_never_echoes_a_secret(from_file, content):
    with pytest.raises(ConfigError) as error:
        from_file(content)
    assert "s3cret" not in str(error.value)


def test_unknown_variables_warn_except_those_that_kubernetes_sets():
    environment = dict.fromkeys(
        ["BOOK_SIDECAR_NOED", "BOOK_SIDECAR_SERVICE_HOST", "BOOK_SIDECAR_NODE_PORT_9877_TCP"], "x"
    )
    assert unknown_variables(environment) == [
        "unknown variable BOOK_SIDECAR_NOED is ignored. Did you mean BOOK_SIDECAR_NODE?"
    ]
