"""The certificate authorities that we trust when we connect to a source.

A source's CA file, if it has one, is all that is trusted for it. Otherwise we trust the system's store together with
the file that the variable SSL_CERT_FILE names. gRPC and aiohttp each want that list in a form of their own.
"""

import os
import re
import ssl
from contextlib import suppress
from pathlib import Path
from typing import Literal

from sidecar.config import file
from sidecar.config.settings import ConfigError

_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----[A-Za-z0-9+/=\s]+-----END CERTIFICATE-----")
# Python, newer gRPC and older gRPC each have their own words for this.
_FOR_ANOTHER_HOST = re.compile(r"certificate is not valid for|Hostname Verification|is not in peer certificate")
_OUT_OF_DATE = re.compile(r"certificate (has expired|is not yet valid)")
_HASHED_NAMES = "????????.[0-9]"  # how OpenSSL names the files of a directory of certificates


def certificates_in(path: Path) -> list[str]:
    """Return the PEM certificates in a file. Raises ConfigError if it cannot be read or has none."""
    found = _CERTIFICATE.findall(file.decode(file.read_bytes(path), str(path)))
    if not found:
        raise ConfigError(f"{path} has no PEM certificate in it. One begins with the line -----BEGIN CERTIFICATE-----.")
    return ["\n".join(filter(None, map(str.strip, each.splitlines()))) + "\n" for each in found]


def for_aiohttp(ca_file: Path | None) -> ssl.SSLContext | Literal[True]:
    """Return the `ssl` argument of a request, where True stands for the system's store. Raises ConfigError."""
    if ca_file is None and not os.environ.get("SSL_CERT_FILE"):
        return True
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # the file may hold an intermediate CA without its root
    if ca_file is None:
        context.load_default_certs()  # this reads SSL_CERT_FILE in place of the system's file, so add that as well
        with suppress(OSError):
            context.load_verify_locations(ssl.get_default_verify_paths().openssl_cafile)
        return context
    try:
        context.load_verify_locations(cadata="".join(certificates_in(ca_file)))
    except ssl.SSLError:
        raise ConfigError(f"{ca_file} has a damaged certificate in it. Copy the file again.") from None
    return context


def for_grpc(ca_file: Path | None) -> bytes | None:
    """Return a channel's root certificates, where None leaves the choice to gRPC. Raises ConfigError.

    Left to itself, gRPC reads its own variable, or else trusts a list that is built into it. So it chooses when that
    variable is set, and on a host that has no store at all.
    """
    if ca_file is not None:
        return "".join(certificates_in(ca_file)).encode()
    if os.environ.get("GRPC_DEFAULT_SSL_ROOTS_FILE_PATH"):
        return None
    system = ssl.get_default_verify_paths()
    files = [Path(name) for name in (system.cafile, system.openssl_cafile) if name]  # the first heeds SSL_CERT_FILE
    if system.capath:
        files += Path(system.capath).glob(_HASHED_NAMES)
    found: list[str] = []
    for path in files:
        with suppress(ConfigError):  # OpenSSL also passes over what it cannot read
            found += certificates_in(path)
    return "".join(dict.fromkeys(found)).encode() or None


def remedy(problem: str, address_flag: str, ca_flag: str, ca_file: Path | None) -> str | None:
    """Say what to do about a server's certificate that was refused, or return None if `problem` is something else.

    `problem` is an error's text. The flags are those that hold the server's address and `ca_file`.
    """
    if _FOR_ANOTHER_HOST.search(problem):
        return f"Its certificate is for another host. In {address_flag}, use a name that the certificate has."
    if _OUT_OF_DATE.search(problem):
        return "Its certificate is out of date. Check this host's clock, and then tell the server's operator."
    return _for_unknown_ca(ca_flag, ca_file) if "CERTIFICATE_VERIFY_FAILED" in problem else None


def _for_unknown_ca(flag: str, ca_file: Path | None) -> str:
    if ca_file is not None:
        return f"Check that {flag} holds the CA that signed its certificate."
    advice = f"If a private CA signed its certificate, give that CA as {flag} or in the variable SSL_CERT_FILE."
    if named := os.environ.get("SSL_CERT_FILE"):
        try:
            certificates_in(Path(named))
        except ConfigError as error:
            return f"{advice} SSL_CERT_FILE is set, but cannot be used: {error}"
    return advice
