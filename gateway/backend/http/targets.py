"""Where on the server a request goes: the configured URL, and the redirects from it.

A target is a path and a query. It is only ever sent to the configured origin, so nothing that a
server says can take a caller's credentials elsewhere.
"""

import re
from urllib.parse import urljoin, urlsplit

from cachetools import TTLCache
from yarl import URL

from gateway.backend.http.query import QueryFilter, encoded, parameters, with_query
from gateway.backend.protocol import BackendRequest, Reply
from gateway.clock import Clock
from gateway.config.models.servers import ServerSettings

REMEMBER_SECONDS = 300
_KEEPING_THE_METHOD = (307, 308)
_TURNING_INTO_GET = (301, 302, 303)


class Targets:
    def __init__(self, server: ServerSettings, clock: Clock) -> None:
        self._url = URL(server.url or "")
        self._origins = {_origin(self._url)}
        if server.fixed_host:  # The server names itself by that.
            self._origins.add(_origin(URL(f"{self._url.scheme}://{server.fixed_host}")))
        self._filter = QueryFilter(server)
        self._configured = self._usual = self._url.raw_path_qs
        self._detours: TTLCache[tuple[str, str], str] | None = None
        self._clock = clock

    def first(self, request: BackendRequest) -> str:
        target = self._usual
        if request.query:
            target = with_query(target, self._filter.forwarded(request.query))
        if self._detours is None:
            return target
        return self._detours.get((request.credentials.owner, request.query), target)

    def forwarded(self, query: str) -> str:
        return self._filter.forwarded(query)

    def after(self, reply: Reply, method: str, target: str) -> str | None:
        """Where the reply redirects to, if that keeps the method and the origin."""
        keeps_method = reply.status in _KEEPING_THE_METHOD or (
            method == "GET" and reply.status in _TURNING_INTO_GET
        )
        location = reply.headers.get("location", "") if keeps_method else ""
        moved = self.resolve(location, target) if location else None
        if moved is None:
            return None
        # A redirect that forgets `read_only=true` must not lift it.
        named = {name for name, _ in parameters(moved.partition("?")[2])}
        lost = [pair for pair in parameters(target.partition("?")[2]) if pair[0] not in named]
        return with_query(moved, encoded(lost))

    def resolve(self, reference: str, target: str) -> str | None:
        """The target that a URL in the reply to `target` names, or None for another origin."""
        try:
            absolute = urljoin(f"{self._url.origin()}{target}", reference)
            origin, parts = _origin(URL(absolute)), urlsplit(absolute)
        except ValueError:
            return None
        found = with_query(parts.path or "/", parts.query)
        # A server behind a TLS terminator takes itself for http. The request stays on https.
        secured = "https", origin[1], 443 if origin[2] == 80 else origin[2]
        is_own = origin in self._origins or (
            origin[0] == "http" and secured in self._origins and _differ_by_a_slash(found, target)
        )
        return found if is_own and re.fullmatch(r"/[!-~]*", found) else None

    def learn(self, request: BackendRequest, first: str, last: str, reply: Reply) -> None:
        """A final slash is the same for all. Any other redirect may be meant for one caller."""
        has_moved = last != first and request.method == "POST"
        if reply.status in (404, 410) or reply.status >= 500:
            self.forget(request)
        elif has_moved and self._is_usual_but_for_a_slash(first, last):
            self._usual = with_query(last.partition("?")[0], self._url.raw_query_string)
        elif reply.status >= 400 or "html" in reply.headers.get("content-type", "").lower():
            self._forget_detour(request)  # It may be a sign-in page, or an address that expired.
        elif has_moved:
            if self._detours is None:
                self._detours = TTLCache(1000, REMEMBER_SECONDS, self._clock)
            self._detours[request.credentials.owner, request.query] = last

    def forget(self, request: BackendRequest) -> None:
        self._usual = self._configured
        self._forget_detour(request)

    def _forget_detour(self, request: BackendRequest) -> None:
        if self._detours is not None:
            self._detours.pop((request.credentials.owner, request.query), None)

    def _is_usual_but_for_a_slash(self, first: str, last: str) -> bool:
        return (
            parameters(first.partition("?")[2]) == parameters(last.partition("?")[2])
            and _differ_by_a_slash(first, last)
            and _differ_by_a_slash(last, self._usual)
        )


def _origin(url: URL) -> tuple[str, str | None, int | None]:
    return url.scheme, url.raw_host, url.port


def _differ_by_a_slash(one: str, other: str) -> bool:
    """Whether their paths are the same but for a final slash."""
    return one.partition("?")[0].rstrip("/") == other.partition("?")[0].rstrip("/")
