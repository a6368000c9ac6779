"""What --help says of each setting, under the heading that it has there."""

SECTIONS = {
    "what to watch": {
        "node": "The node's gRPC address. If you give no source at all, localhost:9090 is watched.",
        "indexer": "The URL of the Indexer's websocket, such as wss://HOST/v4/ws.",
        "markets": "The markets to watch, as tickers or CLOB pair ids with commas between them.",
        "market_refresh": "How often to look for markets that have been listed or settled.",
        "max_orders": "The most resting orders to hold. A stream that has more is refused, which limits memory.",
    },
    "reaching the sources": {
        "node_websocket": "The URL of the node's own websocket, to read the stream from. Queries still go to --node.",
        "node_tls": "Whether to use TLS to the node. An https:// address or a CA file also turns it on.",
        "node_ca_file": "A PEM file of the CAs to trust for the node, in place of the system's.",
        "node_token": (
            "A token to send to the node. Other users can see flags with ps, so prefer the variable or the file."
        ),
        "node_token_file": "A file that holds the node's token. It is read again at each connection.",
        "node_token_header": "The header that carries the token.",
        "indexer_rest": (
            "The base URL of the Indexer's REST API, ending in /v4. By default it is derived from --indexer."
        ),
        "indexer_proxy": "An HTTP proxy for the Indexer's websocket and REST API, as http://[USER:PASSWORD@]HOST:PORT.",
        "indexer_ca_file": "A PEM file of the CAs to trust for the Indexer, in place of the system's.",
        "indexer_batched": "Whether the Indexer should send its updates in batches, four times a second.",
        "indexer_snapshot_timeout": "How long to wait for the Indexer to answer a subscription.",
        "max_backoff": "The longest wait before connecting to a source again.",
    },
    "what counts as a fault": {
        "stall_after": "How long a stream may be silent before it counts as stalled.",
        "lag_blocks": "How many blocks a stream may be behind its source before it counts as lagging.",
        "grace_blocks": (
            "How many blocks late the removal of a filled or expired order may be before it counts as missing."
        ),
        "stale_after": (
            "How long a level may go on crossing newer levels of the other side before its removal counts as missing."
        ),
        "resync_after": "How long a book may stay crossed before the sidecar asks for a new snapshot.",
        "phantom_after": "How long the Indexer may hold an unchanged level that the node lacks before it is reported.",
        "node_audit_rate": (
            "How many orders a second to ask the chain about, to see whether they still exist. A rate of 0 turns this "
            "off. With TLS or a token, the default is 2 instead."
        ),
        "indexer_audit_rate": (
            "How many books a second to fetch from the Indexer's REST API, to compare with the streamed ones. A rate "
            "of 0 turns this off."
        ),
    },
    "serving HTTP": {
        "listen": "The address to serve HTTP on. 0.0.0.0 and [::] both mean all interfaces, on IPv4 and IPv6.",
        "web_config_file": "A file that turns on TLS and passwords, in the format of Prometheus's exporter-toolkit.",
    },
    "keeping evidence": {
        "data_dir": (
            "The directory to keep incidents in, with flight recordings of the messages that led up to serious ones."
        ),
        "flight_memory": "How much memory to use for recent messages, from which flight recordings are made.",
        "flight_disk": "How much disk space the flight recordings may take.",
        "flight_interval": "The shortest time between two flight recordings.",
    },
    "logging": {
        "log_format": "The format of log lines: text or json.",
        "log_level": "The least serious lines to log: debug, info, warning or error.",
    },
}
