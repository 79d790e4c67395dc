"""Cookies that cross the gateway, which shares one origin with all of its servers."""

from collections.abc import Collection
from urllib.parse import urlsplit

from gateway.http.cookies import NAME_PREFIX
from gateway.keys.digests import digest

_SCOPE = ("path", "domain")


class ServerCookies:
    """Keeps the gateway's cookies from one server, and that server's from all others."""

    def __init__(self, resource: str, others: Collection[str]) -> None:
        self._path = (urlsplit(resource).path or "/") if others else None
        self._has_others_below = any(each.startswith(resource.rstrip("/") + "/") for each in others)
        self._mark = f"{NAME_PREFIX}server_{digest(resource)[:12]}_"

    def for_server(self, cookie: str) -> str | None:
        """What the server may see of a client's `Cookie` header, or None if that is nothing."""
        pairs = (pair.strip().removeprefix(self._mark) for pair in cookie.split(";"))
        return "; ".join(pair for pair in pairs if NAME_PREFIX not in pair) or None

    def for_client(self, set_cookie: str) -> str | None:
        """A server's `Set-Cookie` header, or None if it could pass for one of the gateway's."""
        if NAME_PREFIX in set_cookie.lower():
            return None
        if self._path is None:
            return set_cookie
        pair, *attributes = set_cookie.split(";")
        # A path covers those below it, and a browser refuses a `__Host-` cookie that has one.
        # The mark makes every other server's endpoint drop the cookie instead.
        if self._has_others_below or pair.lower().startswith("__host-"):
            pair = self._mark + pair
        kept = [each for each in attributes if each.partition("=")[0].strip().lower() not in _SCOPE]
        return ";".join([pair, *kept, f" Path={self._path}"])
