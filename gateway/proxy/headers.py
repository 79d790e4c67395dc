"""Which headers cross the gateway, in each direction."""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache
from hmac import compare_digest

from multidict import CIMultiDict, MultiMapping

from gateway.backend.fields import fold
from gateway.config.models.servers import HOP_BY_HOP_HEADERS
from gateway.errors import OAuthError
from gateway.http.router import SERVER_NAME
from gateway.keys.vault import Mac
from gateway.observe.logs import request_id
from gateway.proxy.cookies import ServerCookies
from gateway.store.engine import encode

SESSION = "mcp-session-id"

_HOP_BY_HOP = frozenset([*HOP_BY_HOP_HEADERS, "http2-settings", "x-request-id"])
# The server hears only from the gateway: of who is calling, from where, and with what method.
_NOT_TO_SERVER = _HOP_BY_HOP | frozenset(
    [
        "accept-encoding",
        "authorization",
        "dpop",
        "expect",
        "forwarded",
        "host",
        "origin",
        "proxy",
        "range",
        "referer",
        "remote-user",
        "true-client-ip",
        "x-client-ip",
        "x-http-method",
        "x-http-method-override",
        "x-method-override",
        "x-real-ip",
        "x-remote-user",
        "x-rewrite-url",
    ]
)
_PREFIXES_NOT_TO_SERVER = ("x-auth-", "x-forwarded-", "x-original-")
# The server speaks from the gateway's origin, so it may not set policy for that origin. With NEL,
# a browser would report to it every URL that it opens there. Nor may it steer a proxy in front.
_NOT_TO_CLIENT = _HOP_BY_HOP | frozenset(
    [
        "accept-ch",
        "alt-svc",
        "clear-site-data",
        "date",
        "nel",
        "report-to",
        "server",
        "service-worker-allowed",
        "strict-transport-security",
        "www-authenticate",
        "x-accel-redirect",
        "x-sendfile",
    ]
)
_TO_SHARED_CACHES = frozenset(
    [
        "cdn-cache-control",
        "cloudflare-cdn-cache-control",
        "expires",
        "surrogate-control",
        "x-accel-expires",
    ]
)
_SHAREABLE = re.compile("public|max-?age", re.IGNORECASE)
_JUDGED = ("content-", "last-event-id", "mcp-")

_REMEMBERED_NAMES = 128
_REMEMBERED_SESSIONS = 10_000
_USUAL_SESSION_ID = 256


class Sessions:
    """Binds each `Mcp-Session-Id` to its user with a MAC, which needs no storage."""

    def __init__(self, mac: Mac, resource: str) -> None:
        self._mac = mac
        self._resource = resource
        self._remembered_tag = lru_cache(_REMEMBERED_SESSIONS)(self._tag)

    def bind(self, session_id: str, subject: str) -> str:
        tag = self._remembered_tag if len(session_id) <= _USUAL_SESSION_ID else self._tag
        return f"{session_id}.{tag(session_id, subject)}"

    def unbind(self, bound_id: str, subject: str) -> str:
        session_id = bound_id.rpartition(".")[0]
        if not compare_digest(encode(self.bind(session_id, subject)), encode(bound_id)):
            # 404 tells a client to start a session of its own.
            raise OAuthError("invalid_request", "Session not found.", status=404)
        return session_id

    def _tag(self, session_id: str, subject: str) -> str:
        return self._mac.tag(f"{self._resource} {len(subject)} {subject} {session_id}")


def to_server(
    headers: MultiMapping[str], sessions: Sessions, cookies: ServerCookies, subject: str
) -> CIMultiDict[str]:
    """The client's headers that go on, and the request's id. Credentials are added later."""
    kept = CIMultiDict(
        [(name, value) for given, value in headers.items() if (name := _name_for_server(given))]
    )
    for name in _named_by_connection(headers):
        if not name.startswith(_JUDGED):
            kept.popall(name, None)
    kept["x-request-id"] = request_id.get()
    if SESSION in kept:
        _rewrite(kept, SESSION, lambda bound_id: sessions.unbind(bound_id, subject))
    if "cookie" in kept:
        _rewrite(kept, "cookie", cookies.for_server)
    return kept


def to_client(
    headers: CIMultiDict[str], sessions: Sessions, cookies: ServerCookies, subject: str
) -> CIMultiDict[str]:
    kept = CIMultiDict(
        [
            (name, value)
            for name, value in headers.items()
            if name not in _NOT_TO_CLIENT and not name.startswith("access-control-")
        ]
    )
    for name in _named_by_connection(headers):
        kept.popall(name, None)
    if SESSION in kept:
        _rewrite(kept, SESSION, lambda session_id: sessions.bind(session_id, subject))
    if "set-cookie" in kept:
        _rewrite(kept, "set-cookie", cookies.for_client)
    return kept


def keep_from_shared_caches(headers: CIMultiDict[str]) -> None:
    """For a reply that the policy decides for each user."""
    for name in _TO_SHARED_CACHES:
        if name in headers:
            del headers[name]
    if "cache-control" in headers and _SHAREABLE.search(",".join(headers.getall("cache-control"))):
        headers["cache-control"] = "private, no-store, no-transform"


def add_own(headers: CIMultiDict[str]) -> None:
    """For a stream, whose head is sent before the router can add the gateway's own headers."""
    headers.update({"X-Request-Id": request_id.get(), "Server": SERVER_NAME})


@lru_cache(_REMEMBERED_NAMES)
def _name_for_server(given: str) -> str | None:
    """The name as the server gets it, or None for one that stops here."""
    name, folded = given.lower(), fold(given)
    if folded in _NOT_TO_SERVER or folded.startswith(_PREFIXES_NOT_TO_SERVER):
        return None
    is_disguised = folded != name and not name.startswith("mcp-param-")
    return None if is_disguised and folded.startswith(_JUDGED) else name


def _rewrite(headers: CIMultiDict[str], name: str, convert: Callable[[str], str | None]) -> None:
    """A value that becomes None is left out."""
    for value in headers.popall(name):
        if (converted := convert(value)) is not None:
            headers.add(name, converted)


def _named_by_connection(headers: MultiMapping[str]) -> Iterable[str]:
    """RFC 9110, section 7.6.1: these are for one hop too."""
    return ",".join(headers.getall("connection", ())).lower().replace(",", " ").split()
