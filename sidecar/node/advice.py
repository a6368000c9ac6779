"""Turning a failed gRPC call into a reason to reconnect, and a message that says what to do about it."""

import re

import grpc

from sidecar import limits
from sidecar.config import _authorities
from sidecar.config.settings import Settings
from sidecar.retry import SourceError
from sidecar.text import printable, redact

_Code = grpc.StatusCode
_LIMITED = re.compile(r"status(?: code)?:? 429|too many requests|rate.?limit|quota", re.IGNORECASE)
_TIMED_OUT = re.compile(r"status(?: code)?:? (?:408|504|524)|RST_STREAM|idle|stream timeout|max_age", re.IGNORECASE)
_NO_HTTP2 = re.compile(r"missing selected ALPN|invalid ALPN|NO_APPLICATION_PROTOCOL")
_NO_BACKEND = re.compile(r"status(?: code)?:? 50[23]", re.IGNORECASE)
_NOT_GRPC = re.compile(r"http1\.x server|Expected SETTINGS frame")


def explain(settings: Settings, code: grpc.StatusCode, details: str) -> SourceError:
    where = f"the node at {settings.node}"
    said = f"{code.name}: {printable(redact(details, settings.secrets()))}"

    def answered(reason: str, advice: str) -> SourceError:
        return SourceError(reason, f"{where} answered {said}. {advice}")

    def unreachable(advice: str) -> SourceError:
        return SourceError("unreachable", f"cannot reach {where} ({said}). {advice}")

    if "please wait for first block" in details:
        return answered("unreachable", "It is in state sync or still starting. Nothing needs mending: wait for it.")
    if "WRONG_VERSION_NUMBER" in details:
        said = f"{code.name}: WRONG_VERSION_NUMBER"  # older gRPC goes on to blame a certificate, which misleads
        return unreachable("That port does not speak TLS. Leave out https://, --node-tls and --node-ca-file.")
    if _NO_HTTP2.search(details):
        return unreachable(
            "The TLS server there does not offer HTTP/2, which gRPC needs. "
            "Turn on HTTP/2 (the ALPN protocol h2) in the proxy or load balancer in front of the node."
        )
    if remedy := _authorities.remedy(details, "--node", "--node-ca-file", settings.node_ca_file):
        return unreachable(remedy)
    if _NOT_GRPC.search(details):
        return unreachable(
            "That port speaks HTTP/1 and not gRPC. It may be the node's own websocket (port 9092) or its REST API. "
            "Give --node the gRPC port, which is 9090 by default. To watch that websocket, use --node-websocket."
        )
    if code == _Code.RESOURCE_EXHAUSTED and "larger than max" in details:
        limit = limits.node_bounds(settings.max_orders).message_bytes / limits.MIB
        advice = "Raise --max-orders, and the memory limit with it, or watch fewer --markets."
        return SourceError("over_limit", f"{where} sent a message over {limit:.0f} MiB. {advice}")
    if code == _Code.RESOURCE_EXHAUSTED or _LIMITED.search(details):
        advice = "A proxy in front of it is rate-limiting us. Raise its limit, or connect to the node directly."
        return answered("rate_limited", advice)
    if _TIMED_OUT.search(details):
        return answered("lost", "A proxy in front of it may be ending long or idle calls. Raise its timeout for gRPC.")
    if _NO_BACKEND.search(details):
        return unreachable("A proxy in front of it answered that it has no working node. Check the node behind it.")
    if code in (_Code.UNAVAILABLE, _Code.DEADLINE_EXCEEDED):
        tls = "that port speaks TLS" if settings.node_tls else "it does not need --node-tls"
        return unreachable(f"Check that it is running, that --node is its gRPC address, and that {tls}.")
    if code in (_Code.UNAUTHENTICATED, _Code.PERMISSION_DENIED):
        return SourceError("error", f"{where} refused us ({said}). Check --node-token-file and --node-token-header.")
    return answered("error", "Check that it is a dYdX full node started with --grpc-streaming-enabled=true.")
