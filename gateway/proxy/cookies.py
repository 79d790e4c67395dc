"""Cookies that cross the gateway, which shares one origin with all of its servers."""

from gateway.http.cookies import NAME_PREFIX


def for_server(cookie: str) -> str | None:
    """A client's `Cookie` header without the gateway's own cookies, or None if none is left."""
    others = [pair.strip() for pair in cookie.split(";") if NAME_PREFIX not in pair]
    return "; ".join(others) if others else None


def for_client(set_cookie: str) -> str | None:
    """A server's `Set-Cookie` header, or None if it could pass for one of the gateway's."""
    return None if NAME_PREFIX in set_cookie.lower() else set_cookie
