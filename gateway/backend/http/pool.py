"""Keep-alive connections to one server.

Once a request is written, the server may have acted on it. So it is sent again only when the
server has answered that it belongs elsewhere.
"""

import asyncio
import time
from collections import deque
from collections.abc import Collection

import structlog
from yarl import URL

from gateway.backend.http.connection import Connection
from gateway.backend.http.decoding import decoded
from gateway.backend.http.dialing import UNREACHABLE, Dialer, proxy_headers, proxy_refusal
from gateway.backend.http.head import HeadWriter
from gateway.backend.http.refusals import MISDIRECTED, REDIRECTS, host_remedy, redirect_remedy
from gateway.backend.http.targets import Targets
from gateway.backend.probe import ping
from gateway.backend.protocol import CLOSED, BackendError, BackendRequest, Reply
from gateway.clock import Clock
from gateway.config.models.servers import ServerSettings

log = structlog.get_logger()

IDLE_SECONDS = 1.0
"""With no retry, a call must not race the server's close: gunicorn's comes after 2 idle seconds,
uvicorn's and Node's after 5."""
MAX_REDIRECTS = 5


class HttpBackend:
    def __init__(self, server: ServerSettings, clock: Clock = time.monotonic) -> None:
        self.targets = Targets(server, clock)
        self._server = server
        self._dialer = Dialer(server)
        self._writers = _head_writers(server, self._dialer.forwarding_proxy)
        self._writer = self._writers[0]
        self._has_warned = False
        self._clock = clock
        self._open: set[Connection] = set()
        self._idle: deque[Connection] = deque()  # Oldest first.
        self._sweep: asyncio.TimerHandle | None = None
        self._closed = False

    async def send(self, request: BackendRequest) -> Reply:
        target, writer = self.targets.first(request), self._writer
        reply = await self._exchange(request, target, writer)
        if reply.status >= 300:
            reply, last = await self._follow(request, target, writer, reply)
            self.targets.learn(request, target, last, reply)
        return decoded(reply) if "content-encoding" in reply.headers else reply

    async def send_to(self, target: str, request: BackendRequest) -> tuple[Reply, str]:
        """The reply, and the target that gave it. No redirect is remembered."""
        writer = self._writer
        reply = await self._exchange(request, target, writer)
        reply, target = await self._follow(request, target, writer, reply)
        return decoded(reply), target

    async def check(self) -> None:
        await ping(self)

    def grants_in_use(self) -> Collection[str]:
        return ()

    def release(self, grant: str) -> None:
        """Connections belong to no grant."""

    async def close(self) -> None:
        self._closed = True
        if self._sweep is not None:
            self._sweep.cancel()
        for connection in tuple(self._open):
            connection.abort(CLOSED)
        await asyncio.sleep(0)  # Transports release their sockets on the loop's next turn.

    def _take_idle(self) -> Connection | None:
        while self._idle:
            connection = self._idle.pop()
            if connection.is_open() and self._clock() - connection.idle_since < IDLE_SECONDS:
                return connection
            connection.abort()
        return None

    def _keep(self, connection: Connection) -> None:
        connection.idle_since = self._clock()
        self._idle.append(connection)
        if self._sweep is None:
            self._sweep = asyncio.get_running_loop().call_later(IDLE_SECONDS, self._retire_idle)

    def _retire_idle(self) -> None:
        while self._idle and self._clock() - self._idle[0].idle_since >= IDLE_SECONDS:
            self._idle.popleft().abort()
        self._sweep = None
        if self._idle:
            self._sweep = asyncio.get_running_loop().call_later(IDLE_SECONDS, self._retire_idle)

    async def _follow(
        self, request: BackendRequest, target: str, writer: HeadWriter, reply: Reply
    ) -> tuple[Reply, str]:
        # An app that is mounted in another sees `Host` only after the outer one's redirect.
        untried = [other for other in self._writers if other is not writer]
        for _ in range(MAX_REDIRECTS):
            if reply.status == MISDIRECTED and untried:
                writer = untried.pop()
            elif moved := self.targets.after(reply, request.method, target):
                target = moved
            else:
                break
            reply.close()
            reply = await self._exchange(request, target, writer)
        if reply.status != MISDIRECTED:
            self._writer = writer
        if reply.status in REDIRECTS:
            reply.close()
            self.targets.forget(request)
            cause = f"it answered {reply.status}, a redirect that is not followed"
            hint = redirect_remedy(self._server, reply.headers)
            raise BackendError("The MCP server answered with a redirect.", cause, hint=hint)
        if reply.status == 407 and self._dialer.forwarding_proxy:
            reply.close()
            raise proxy_refusal(reply.status)
        if reply.status == MISDIRECTED and not self._has_warned:
            self._has_warned = True
            remedy = host_remedy(self._server)
            log.warning("server.host_refused", server=self._server.path, remedy=remedy)
        return reply, target

    async def _exchange(self, request: BackendRequest, target: str, writer: HeadWriter) -> Reply:
        head = writer.head(request, target)
        connection = self._take_idle() or await self._connect()
        return await connection.exchange(head, request.body).begun()

    async def _connect(self) -> Connection:
        connection = Connection(self._keep, self._open.discard)
        await self._dialer.dial(connection)
        if self._closed or not connection.is_open():
            connection.abort()
            raise BackendError(UNREACHABLE, "the connection closed before the request was sent")
        self._open.add(connection)
        return connection


def _head_writers(server: ServerSettings, proxy: URL | None) -> list[HeadWriter]:
    """One for each spelling of `Host`. The Python SDK wants a port in it, even on a Unix socket."""
    url = URL(server.url or "")
    fixed = {name: value.get_secret_value() for name, value in server.headers.items()}
    hosts = [url.host_port_subcomponent or ""]
    if server.socket and url.is_default_port() and not server.fixed_host:
        hosts.append(f"{hosts[0]}:{url.port}")
    origin = str(url.origin()) if proxy else ""
    return [HeadWriter(host, fixed | proxy_headers(proxy), origin) for host in hosts]
