"""Who may send which request: keys when there are any, and otherwise this machine's own clients."""

import hashlib
import hmac
import ipaddress
from collections.abc import Iterable, Mapping

from app.errors import ForbiddenError, UnauthorizedError

# Nothing here tells anything about a problem. Every other path needs a key, new routes included.
PUBLIC_PATHS = frozenset({"/", "/docs", "/openapi.json", "/health/live", "/health/ready", "/favicon.ico"})
PUBLIC_PREFIXES = ("/static/", "/static-offline-docs/")
SOLVE_PATHS = frozenset({"/solve", "/solve/batch", "/stream", "/verify"})


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class KeyAccess:
    """The API key opens every route, and the solve key only those that solve and verify."""

    def __init__(self, api_key: str | None, solve_key: str | None) -> None:
        # Digests have one length, so that a comparison does not reveal the length of a key either.
        self._api = _digest(api_key.encode()) if api_key else b""
        self._solve = _digest(solve_key.encode()) if solve_key else b""

    def check(self, path: str, headers: Mapping[bytes, bytes]) -> None:
        if path in PUBLIC_PATHS or path.startswith(PUBLIC_PREFIXES):
            return
        scheme, _, key = headers.get(b"authorization", b"").partition(b" ")
        if scheme.lower() != b"bearer":
            raise UnauthorizedError("This server needs a key. Send the header `Authorization: Bearer KEY`.")
        given = _digest(key.strip())
        may_all, may_solve = hmac.compare_digest(given, self._api), hmac.compare_digest(given, self._solve)
        if may_all or (may_solve and path in SOLVE_PATHS):
            return
        if may_solve:
            raise ForbiddenError("This key may only solve and verify. This route needs LISCO_API_KEY.")
        raise UnauthorizedError("The key is neither this server's LISCO_API_KEY nor its LISCO_SOLVE_KEY.")


class KeylessAccess:
    """Keeps web pages away from a server without keys.

    A page on any site can make its visitor's browser post to 127.0.0.1. The browser then sends that site's
    `Origin`, or, when the site's name has been pointed at 127.0.0.1, that site's `Host`.
    """

    def __init__(self, allowed_hosts: Iterable[str], any_host: bool) -> None:
        self._allowed = {host.lower() for host in allowed_hosts}
        self._any_host = any_host
        self._last_accepted: bytes | None = None

    def check(self, path: str, headers: Mapping[bytes, bytes]) -> None:
        host = headers.get(b"host", b"localhost")
        if host != self._last_accepted:
            self._check_host(host.decode("latin-1").lower())
            self._last_accepted = host
        origin = headers.get(b"origin")
        if origin is not None and origin.partition(b"://")[2].lower() != host.lower():
            raise ForbiddenError.at("Origin", "is another site. Without a key, only this server's pages may call it.")

    def _check_host(self, host: str) -> None:
        name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
        if not (self._any_host or name in self._allowed or is_loopback(name)):
            raise ForbiddenError.at(
                "Host",
                f"{name[:100]!r} is not this machine. Set LISCO_API_KEY, or list it in LISCO_ALLOWED_HOSTS.",
            )


def _digest(key: bytes) -> bytes:
    return hashlib.blake2s(key).digest()
